# Try 1 to n_components components, and keep the best on the latest fifth of the rows.
select: heldout
n_components: 5
