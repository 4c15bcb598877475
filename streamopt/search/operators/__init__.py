"""The building blocks of optimizers and responses: variation, survival, directions, archives and boundary rules."""
