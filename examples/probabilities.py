"""Flag the rows whose risk is high, and see whether the stated risks came true."""

import pandas as pd
from sklearn.datasets import make_classification
from sklearn.linear_model import SGDClassifier

from skexperts import OnlineEnsembleClassifier, ProbabilityCombiner, backtest

X, y = make_classification(2000, n_features=10, n_informative=5, weights=[0.8], random_state=0)

# The first is overconfident, and the second has only margins.
experts = [("logistic", SGDClassifier("log_loss")), ("svm", SGDClassifier("hinge"))]
report = backtest(OnlineEnsembleClassifier(experts, calibrate=True), X, y)
print(report, end="\n\n")
report.plot().savefig("probabilities.png")

# The same forecasts, as if they had been made elsewhere. Outcomes now come ten rows late.
risks = pd.DataFrame(report.expert_predictions[1:, :, 1], columns=["logistic:1", "svm:1"])
happened = y[1:]  # nobody could forecast the first row
for calibrate in False, True:
    model = ProbabilityCombiner(calibrate=calibrate)
    risk = backtest(model, risks, happened, delay=10).probabilities[1].to_numpy()
    flagged = risk > 0.5
    print(
        f"calibrate={calibrate}: {flagged.sum()} rows flagged, with a mean risk of "
        f"{risk[flagged].mean():.0%}; {happened[flagged].mean():.0%} of them were positive."
    )
