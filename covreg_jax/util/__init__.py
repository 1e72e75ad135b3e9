"""Small helpers that know nothing of the model: names, limits, configs and safe writes."""
