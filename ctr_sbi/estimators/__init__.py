"""From a Slit to a Posterior: the interface of every method, the methods, and the choice of one."""
