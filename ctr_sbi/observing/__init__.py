"""How slits are observed: the ranges that an estimator covers, and random set-ups in them."""
