# The size of the paper's Table I: 10 farms, 24 periods and 1,000 days, then one conditional PDF.
defaults:
  - common
  - override layout: days
  - _self_

data:
  farms: 10
  days: 1001
  test_from: "2025-09-27"
  test_until: ${.test_from}

model:
  # The paper does not say how many it used.
  n_components: 5
