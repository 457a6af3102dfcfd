# @package _global_
# metrics.csv in the run folder, and nothing else.
logger: csv
