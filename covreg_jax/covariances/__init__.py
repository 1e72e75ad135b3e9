"""The covariance function, as pure JAX functions on arrays."""
