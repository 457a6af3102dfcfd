# @package _global_
# nu is multiplied by nu_growth every nu_every steps, up to nu_max.
penalty: geometric
