"""A call to `fit` or `compare` from end to end.

`reading` turns the user's data into models, and `driver` picks each model's route. On the usual route `sample_plans`
says which effects each procedure absorbs, `solving` fits the procedures, and `inferring` adds their errors.
"""
