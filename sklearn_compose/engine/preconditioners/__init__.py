"""The metrics that steps are measured in, each a positive definite model of the Hessian."""
