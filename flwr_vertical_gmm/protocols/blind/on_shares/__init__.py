"""A fit of several components with no trust in the strategy. `docs/on-shares.md` explains it."""
