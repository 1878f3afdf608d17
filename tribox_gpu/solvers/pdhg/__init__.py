"""The default method: relaxed primal-dual hybrid gradient that balances its own steps.

`plan` turns a problem into one `primal` update and a list of dual `blocks`, and chooses a `policy`. `balance` sets
their step sizes, `optimality` says when to stop, and `method` runs them. `subset_method` does so a subset at a time.
"""
