"""The public methods that the combiners of ready-made forecasts share."""

from typing import Any, Self

from numpy.typing import NDArray

from skexperts._data.tables import are_names
from skexperts._estimators.base import OnlineModel
from skexperts._online import verbs
from skexperts._online.ready_made import ReadyMade
from skexperts._typing import Label, Table


class TableCombiner(OnlineModel):
    """Base of the estimators whose ``X`` holds the forecasts, perhaps beside `by` and `time`."""

    def predict(self, X: Table) -> NDArray[Any]:
        """Mix each row's forecasts with the current weights, and change nothing.

        Parameters
        ----------
        X : array-like or data frame with n_samples rows
            The forecasts, as in `fit`. A new series starts from what the others know.

        Returns
        -------
        y_pred : ndarray with n_samples rows
            The mixed forecasts.
        """
        return verbs.predict(self.__skexperts_driver__(), X)

    def add_expert(self, name: Label = None) -> Self:
        """Expect one more expert, after the others, and keep what was learned about them.

        The newcomer gets no weight for 10 rounds, nor while its recent loss is more than twice the
        mix's. In a `QuantileCombiner` it starts with the least weight, and has to earn more.

        Parameters
        ----------
        name : str, default=None
            Its column's label, without a level or a class. It is needed if the model learned from
            frames.

        Returns
        -------
        self : object
            The model.
        """
        runner = self._usable()
        assert isinstance(runner.source, ReadyMade)
        mixer = runner.mixer.with_newcomer()
        runner.source.add(name, runner.schema)
        runner.mixer = mixer
        return self

    def remove_expert(self, name: Label) -> Self:
        """Stop expecting an expert, and keep what was learned about the others.

        Parameters
        ----------
        name : str or int
            Its name, or its position.

        Returns
        -------
        self : object
            The model.
        """
        runner = self._usable()
        names = runner.names
        positions = list(range(len(names))) if are_names(names[:1]) else []
        if name not in names + positions:
            raise ValueError(f"There is no expert {name!r}; the experts are {names}.")
        runner.remove_expert((names + positions).index(name) % len(names))
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
