# Try 1 to n_components components, and keep the least BIC.
select: bic
n_components: 5
