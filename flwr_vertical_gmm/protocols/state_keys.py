"""The keys of a node's session state that the audit reads too."""

CHANNELS = "channels"
GROUP_SECRET = "group secret"
START_KEY = "start key"
TABLE_SECRET = "table secret"

# The blind protocol: the training rows' slots, a farm's columns on them as it shared them, and
# what the nodes learn when gaps are filled.
SLOTS = "slots"
SHARED_ROWS = "shared rows"
PAIR_COUNTS = "pair counts"
PILOT_SUMS = "pilot sums"

# The paper's protocol.
PLAN = "plan"
RESPONSIBILITIES = "Q"
U_SEED = "U seed"
PARAMETERS = ("weights", "means", "covariances")
