# The No-U-Turn sampler, for small data.
name: nuts
