sampler: sdrr
