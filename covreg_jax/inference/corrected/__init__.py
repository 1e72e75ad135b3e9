"""The default sampler for data whose exact likelihood is too slow for chains."""
