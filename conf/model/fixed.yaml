# Fit exactly n_components components.
