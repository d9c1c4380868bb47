name: flower
