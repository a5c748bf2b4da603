"""A slice that trusts its ends.

Numba's own allows for ends that are negative or out of range. A round takes over a hundred slices,
all at positions that `Layout` has worked out, and that care would cost a tenth of its time.
"""

from typing import Any

from numpy.typing import NDArray

from skexperts._engine.jit import lowered_as


def view(array: NDArray[Any], start: int, n: int) -> NDArray[Any]:
    """Return ``array[start : start + n]``, which must lie inside the C-contiguous `array`."""
    return array[start : start + n]


def _move_the_ends(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate the code for `view`: the same array, with another first item and length."""
    array_type, (array, start, n) = signature.return_type, arguments
    result = context.make_array(array_type)(context, builder, array)
    row_size = context.get_constant(signature.args[1], 1)
    for axis in range(1, array_type.ndim):
        row_size = builder.mul(row_size, builder.extract_value(result.shape, axis))
    result.data = builder.gep(result.data, [builder.mul(start, row_size)])
    result.shape = builder.insert_value(result.shape, n, 0)
    result.nitems = builder.mul(n, row_size)
    return result._getvalue()


lowered_as(view, _move_the_ends)
