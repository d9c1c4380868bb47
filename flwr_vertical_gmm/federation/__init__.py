"""The protocols on Flower: strategy, client, the node's files and the embedded grid."""
