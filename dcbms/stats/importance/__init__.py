"""How much each term explains, and how few would do, from moments alone.

players     the terms that count as one, such as a number and its curve
deviance    the deviance that any model of them leaves
shapley     each one's share of what a model explains
path        the best model of each size
"""
