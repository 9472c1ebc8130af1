"""Ray: start-up, sampler threads, the shared bound, patch workers."""
