# Price elasticities pooled over a hierarchy, with period effects for each group.
name: elasticity
