"""From a user's map, Jacobian or spectrum to its fixed point and its regime.

Each module uses only those above it. A *point* is always an iterate that a method can step from.

    noise        how far rounding, or an inner solver, moves the values of q
    scaling      how large each unknown is
    state        the user's arrays and models as one flat vector, and their changes of sign
    problem      the map as a problem for the solvers, and its iterates
    methods      the methods on a map, with or without the gradient of an objective
    solver       the way to x*, past points that repel
    accelerate   `accelerate`
    derivative   q', by differences or as the user gives it
    spectrum     the eigenvalues of q', and the neutral directions among them
    linearized   all that is known of q near x*, and the checks that q' describes it
    measured     what plain runs show
    fixed_point  the kind of fixed point, its regime and its verdict
    analysis     `analyze_map` and `analyze_spectrum`
"""
