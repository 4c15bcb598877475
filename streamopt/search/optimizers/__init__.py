"""The optimizers, which search one environment. Each fits `run.Optimizer`, and gets its name in `algorithms`."""
