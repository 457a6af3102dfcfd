# @package _global_
# Contact guidelines in an epidemic, with the states S, I and R.
_target_: stackelberg_mfg.models.Epidemic
beta: 0.25
recovery: 0.1
c_lambda: 10.0
c_infected: 0.5
infection_cost: 0.5
policy_weights: [0.2, 1.0]
lambda_aim: [1.0, 0.7]

T: 30.0
dt: 0.2
p0: [0.9, 0.1, 0.0]
payment: true
kappa: 0.0
