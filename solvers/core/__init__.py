"""What the solvers share: the problem, the run, backups and sampled beliefs."""
