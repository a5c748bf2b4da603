"""How large a problem may be. Past these sizes a model would only seem to hang."""

MAX_CLASSES = 5_000  # more labels are nearly always ids
MAX_OUTPUTS = 10_000  # more are nearly always a transposed y
MAX_FORECASTS = 1_000_000  # numbers in one round: experts times classes or outputs


def check_classes(n_classes: int) -> None:
    """Refuse more distinct labels than `MAX_CLASSES`."""
    if n_classes > MAX_CLASSES:
        raise ValueError(
            f"There are {n_classes:,} distinct labels, and the limit is {MAX_CLASSES:,}. Check "
            "that y is not an id. Use a regressor for a quantity, or merge the rare labels."
        )


def check_round(n_experts: int, width: int) -> None:
    """Refuse a round that is too large, with `width` classes or outputs."""
    if width > MAX_OUTPUTS:
        raise ValueError(
            f"y has {width:,} outputs, and the limit is {MAX_OUTPUTS:,}. Check that it has a row "
            "for each row of X, or share the outputs among several ensembles."
        )
    if n_experts * width > MAX_FORECASTS:
        raise ValueError(
            f"{n_experts:,} experts with {width:,} classes or outputs forecast "
            f"{n_experts * width:,} numbers a row, and the limit is {MAX_FORECASTS:,}. Use fewer "
            "experts."
        )
