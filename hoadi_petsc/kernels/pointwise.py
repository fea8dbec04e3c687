"""Node-by-node updates of a field."""

from hoadi_petsc.kernels.compile import In1, In2, Out2, kernel


@kernel
def add_both(first: In2, second: In2, u: Out2) -> None:
    for j in range(u.shape[0]):
        for i in range(u.shape[1]):
            u[j, i] += first[j, i] + second[j, i]


@kernel
def add_scaled(scale: float, addend: In2, u: Out2) -> None:
    for j in range(u.shape[0]):
        for i in range(u.shape[1]):
            u[j, i] += scale * addend[j, i]


@kernel
def aim_column(u: In2, column: int, target: float, change: Out2) -> None:
    """Make `change` take one column of u to `target`."""
    for j in range(u.shape[0]):
        change[j, column] = target - u[j, column]


@kernel
def exercise_continuously(parts: In2, weights: In1, dt: float, multiplier: Out2, u: Out2) -> None:
    """The second half of an Ikonen-Toivanen step, for the obstacle g = weights . parts.

    u <- max(u - dt multiplier, g) and multiplier <- max(0, multiplier + (g - u)/dt). NaN stays NaN.
    """
    obstacle = weights[0] * parts[0] + weights[1] * parts[1] + weights[2]
    rate = 1.0 / dt
    for j in range(u.shape[0]):
        for i in range(u.shape[1]):
            held = u[j, i] - dt * multiplier[j, i]
            exercised = held < obstacle[i]
            multiplier[j, i] = (obstacle[i] - held) * rate if exercised else 0.0
            u[j, i] = obstacle[i] if exercised else held


@kernel
def is_within(u: In2, low: In1, high: In1) -> bool:
    """Whether every value lies between its column's bounds. NaN does not."""
    inside = 0
    for j in range(u.shape[0]):
        for i in range(u.shape[1]):
            inside += (u[j, i] >= low[i]) & (u[j, i] <= high[i])
    return inside == u.size
