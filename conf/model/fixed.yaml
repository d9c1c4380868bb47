# Fit exactly n_components components. Left null, that is 2, or 1 on a short record.
