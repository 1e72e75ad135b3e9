"""Running pure programs on devices: jobs, batches, compilation and several processes."""
