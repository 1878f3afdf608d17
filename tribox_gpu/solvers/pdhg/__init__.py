"""The default method: the primal-dual hybrid gradient method (PDHG), over-relaxed and with adaptive step sizes.

See Chambolle and Pock (2011), and Condat (2013) for the relaxation and the smooth term. `splitting` turns a problem
into one `primal` update and a list of dual `blocks`. `step_sizes` adapts their step sizes, `stopping` says when to
stop, and `adaptive` runs them. `spdhg` is the stochastic form, which visits the data one subset at a time.
"""
