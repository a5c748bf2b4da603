"""From VotingRegressor to an ensemble that learns its weights, and keeps learning after fit."""

from sklearn.datasets import load_diabetes
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import StandardScaler

from skexperts import OnlineEnsembleRegressor, make_online_pipeline

X, y = load_diabetes(return_X_y=True, scaled=False)
experts = [
    ("sgd", SGDRegressor(random_state=0)),
    ("ridge", Ridge()),
    ("forest", RandomForestRegressor(20, random_state=0)),
]
# With cv, fit trains each expert by its own fit, and weighs it out of fold.
for ensemble in (VotingRegressor(experts), OnlineEnsembleRegressor(experts, cv=5)):
    model = make_online_pipeline(StandardScaler(), ensemble)
    print(f"{type(ensemble).__name__}: R² {cross_val_score(model, X, y, cv=3).mean():.2f}")

model.fit(X[:300], y[:300])  # the batch models are fitted here
model.partial_fit(X[300:], y[300:])  # the SGD and all the weights carry on
print("Weights of sgd, ridge and forest:", model[-1].weights_.round(2))
