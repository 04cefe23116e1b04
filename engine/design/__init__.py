"""From columns to terms: schemas, roles, the design matrix and feature maps."""
