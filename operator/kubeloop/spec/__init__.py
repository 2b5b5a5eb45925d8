"""Works on a spec before it runs: validation, defaults, parameters, the order of steps, and the diff of two specs."""
