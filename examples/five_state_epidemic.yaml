# @package _global_
# Contact guidelines in an epidemic with the states S, E, I, R and D.
_target_: five_state_epidemic.FiveStateEpidemic
beta: 0.35
incubation: 0.3
recovery: 0.1
mortality: 0.005
c_lambda: 10.0
c_infected: 0.5
c_death: 20.0
infection_cost: 2.0
death_cost: 20.0
policy_weights: [0.5, 1.0]
lambda_aim: [1.0, 0.7]

T: 40.0
dt: 0.4
p0: [0.9, 0.05, 0.05, 0.0, 0.0]
