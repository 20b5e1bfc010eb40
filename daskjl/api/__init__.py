"""The public functions. Each declares its keywords once; flags and job-file keys are derived from them."""
