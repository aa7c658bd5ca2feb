"""Each rule of the NumPy evaluator against XLA, on seeded draws with awkward values."""

import functools
import itertools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import lax

from jaxrcs._execute import evaluator
from jaxrcs._execute.rules import RULES
from jaxrcs._read.programs.calls import nested_ops
from jaxrcs.operators import Hadamard, as_operator

FLOATS, INTS, COMPLEX = ("f8", "f4"), ("i4", "i8", "u4", "i1"), ("c16",)
SHAPES = (), (0,), (40,), (3, 0, 2), (4, 3, 2)
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3e9, -3e9, 1e19]
DRAWS = 8


def draw(rng, shape, dtype, awkward):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.asarray(rng.random(shape) < 0.5)
    if dtype.kind == "c":
        return np.asarray(rng.normal(size=shape) + 1j * rng.normal(size=shape), dtype)
    if dtype.kind == "f":
        usual, special = 2 * rng.normal(size=shape), SPECIAL
    else:
        usual = rng.integers(-2 if dtype.kind == "i" else 0, 7, shape)
        special = [np.iinfo(dtype).min, np.iinfo(dtype).max, 0, 31, 32, 64]
    hit = rng.random(shape) < awkward
    return np.where(hit, rng.choice(np.array(special, dtype), shape), np.asarray(usual, dtype))


def check(function, *specs, awkward=0.3, roundings=16, scale=0.0):
    """`specs` are the shape and dtype of each argument. Every other draw is tame."""
    jaxpr = jax.make_jaxpr(function)(*itertools.starmap(jax.ShapeDtypeStruct, specs))
    ours, theirs = evaluator.Evaluator(jaxpr), jax.jit(function)
    rng = np.random.default_rng(zlib.crc32(repr(specs).encode()))
    for i in range(DRAWS):
        args = [draw(rng, *spec, awkward * (i % 2)) for spec in specs]
        for arg in args:
            arg.flags.writeable = False
        with np.errstate(all="ignore"):
            found = ours(*args)
        for got, expected in zip(found, jax.tree.leaves(theirs(*args)), strict=True):
            assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
            if got.dtype.kind in "fc":
                info = np.finfo(got.dtype)
                tol = roundings * info.eps
                np.testing.assert_allclose(
                    got, expected, tol, tol * scale + info.tiny, err_msg=str(args)
                )
            else:
                np.testing.assert_array_equal(got, expected, err_msg=str(args))
    return set(nested_ops(jaxpr))


@pytest.fixture
def only_rules(monkeypatch):
    monkeypatch.setattr(evaluator, "_bound", lambda eqn: pytest.fail(f"{eqn} was bound"))


def each_shape(function, arity, dtypes, **options):
    """All in one program, which XLA compiles far sooner than one for each."""

    def every(*args):
        return [function(*args[i : i + arity]) for i in range(0, len(args), arity)]

    specs = [(shape, dtype) for shape in SHAPES for dtype in dtypes for _ in range(arity)]
    return check(every, *specs, **options)


def named(names):
    return {name: getattr(lax, name) for name in names.split() if hasattr(lax, name)}


CASES = {}


def case(names):
    """A check, and the primitives that it must meet."""

    def register(function):
        CASES[names] = function
        return function

    return register


def elementwise(functions, arity, dtypes, **options):
    for name, function in functions.items():
        case(name)(functools.partial(each_shape, function, arity, dtypes, **options))


elementwise(named("add sub mul eq ne"), 2, FLOATS + INTS + COMPLEX, scale=8)
elementwise(named("lt le gt ge max min"), 2, FLOATS + INTS + ("?",))
elementwise(named("div rem"), 2, FLOATS + INTS)
elementwise(named("neg abs square"), 1, FLOATS + ("i4",) + COMPLEX)
elementwise(named("sign"), 1, FLOATS + INTS)
elementwise(named("real imag conj"), 1, COMPLEX)
elementwise(
    named("sqrt rsqrt cbrt floor ceil is_finite log log2 log1p expm1"), 1, FLOATS, roundings=200
)
elementwise(
    named("sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"), 1, FLOATS, roundings=200
)
elementwise(named("exp2 logistic erf erfc erf_inv"), 1, FLOATS, roundings=200)
elementwise(named("exp"), 1, FLOATS + COMPLEX)
elementwise(named("lgamma"), 1, FLOATS, roundings=200, scale=1)
elementwise(named("atan2 complex"), 2, FLOATS)
elementwise(named("nextafter"), 2, FLOATS, roundings=0)
elementwise(named("clamp"), 3, FLOATS + INTS)
elementwise(named("shift_left shift_right_logical shift_right_arithmetic"), 2, INTS)
elementwise(named("population_count"), 1, INTS)
elementwise({"and": lax.bitwise_and, "or": lax.bitwise_or, "xor": lax.bitwise_xor}, 2, (*INTS, "?"))
elementwise({"not": lax.bitwise_not}, 1, (*INTS, "?"))
elementwise({"add_any": lambda a, b: jax.vjp(lambda t: (t, t), a)[1]((a, b))}, 2, FLOATS)
elementwise({"round": lambda a: [lax.round(a, m) for m in lax.RoundingMethod]}, 1, FLOATS)
elementwise({"integer_pow": lambda a: [lax.integer_pow(a, y) for y in (-2, 0, 1, 2, 5)]}, 1, FLOATS)
if "one_minus_square" in str(jax.make_jaxpr(jax.grad(lax.atanh))(0.5)):
    elementwise(
        {"one_minus_square": lambda a: jax.jvp(lax.atanh, (a,), (a,))}, 1, FLOATS, roundings=200
    )


@case("pow")
def powers():
    found = check(lambda a, n: (lax.pow(a, n), a**0.5, a**-1.0), ((9,), "f4"), ((9,), "i4"))
    return found | each_shape(lax.pow, 2, FLOATS)


@case("convert_element_type")
def conversions():
    def to_each(a):
        return [lax.convert_element_type(a, np.dtype(t)) for t in (*FLOATS, *INTS, *COMPLEX, "?")]

    return each_shape(to_each, 1, (*FLOATS, *INTS, "?"))


@case("bitcast_convert_type")
def bitcasts():
    def there_and_back(a):
        words = lax.bitcast_convert_type(a.T, np.uint8)
        return words, lax.bitcast_convert_type(words, a.dtype)

    return each_shape(there_and_back, 1, ("f8", "i4"))


@case("select_n")
def selections():
    def select(flag, flags, index, a, b, c):
        return (
            lax.select(flag, a, b),
            lax.select(flags, a, b),
            lax.select_n(abs(index % 3), a, b, c),
        )

    return check(select, ((), "?"), ((9,), "?"), ((9,), "i4"), *[((9,), "f8")] * 3)


@case(
    "broadcast_in_dim reshape squeeze transpose rev slice concatenate stack split unstack tile pad"
)
def arrangements():
    def arrange(a, filler):
        n = a.shape[1]
        return (
            lax.broadcast_in_dim(a[:1], (3, 2, n, 700), (0, 2)),
            lax.broadcast_in_dim(a, (n, 2, 4), (2, 0)),
            lax.broadcast(filler, (2, n)),
            lax.reshape(a, (n, 2, 2), (1, 0)),
            filler.reshape(1, 1).squeeze(),
            lax.rev(a.T, (0, 1)),
            lax.slice(a, (1, 0), (4, n), (2, 2)),
            lax.concatenate([a, a[:, :1], a], 1),
            [jnp.stack([a, -a], axis) for axis in (0, 2)],
            lax.split(a, (1, 0, 3)),
            jnp.unstack(a),
            jnp.unstack(a.T, axis=1),
            jnp.tile(a, (2, 3)),
            lax.pad(a, filler, [(-2, 1, 2), (1, 2, 1)]),
            lax.pad(a, filler, [(2, -3, 0), (0, 0, 0)]),
        )

    specs = [[((4, n), dtype), ((), dtype)] for n in (3, 0) for dtype in ("f4", "i4")]
    return set().union(*(check(arrange, *each) for each in specs))


@case("iota")
def made():
    def make():
        iotas = [lax.broadcasted_iota(t, (3, 2, n), 1) for t in ("f4", "u4") for n in (0, 5000)]
        return iotas, jnp.empty((2, 3)).at[:].set(1.0)

    return check(make)


@case("reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or reduce_xor")
def reductions():
    def reduce(a):
        every = tuple(range(a.ndim))
        names = {"f": "sum prod max min", "b": "and or xor max min"}
        names = names.get(a.dtype.kind, "sum prod max min and or xor").split()
        if not a.size:  # JAX itself refuses these
            names = [name for name in names if name not in ("max", "min")]
        return [getattr(lax, f"reduce_{n}")(a, axes) for n in names for axes in (every, every[1:])]

    return each_shape(reduce, 1, ("f8", "i4", "u4", "?"), awkward=0.05, scale=1e10)


@case("reduce")
def joint_reductions():
    def both(a, b):
        axes, first = range(a.ndim), a.dtype.type(0)
        return lax.reduce((a, b), (first, first), lambda p, q: (p[0] + q[0], p[1] ^ q[1]), axes)

    return each_shape(both, 2, ("u4",))


@case("argmax argmin cumsum cumprod cummax cummin sort top_k")
def along_an_axis():
    def scan(a, b):
        running = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin
        return (
            [f(a, 0, np.int32) for f in (lax.argmax, lax.argmin) if len(a)],
            [f(a, 0, reverse) for f in running for reverse in (False, True)],
            lax.sort(a),
            lax.sort((a, b), 0),
            lax.sort((b, a, -b), num_keys=2),
            lax.top_k(a, min(a.shape[1], 3)),
        )

    specs = [
        [(shape, t), (shape, "i4")] for shape in ((3, 7), (0, 4), (2, 0)) for t in ("f8", "i4")
    ]
    return set().union(*(check(scan, *each, scale=1e10) for each in specs))


@case("dynamic_slice dynamic_update_slice")
def windows():
    def move(a, part, i, j):
        options = {"allow_negative_indices": False}
        return (
            lax.dynamic_slice(a, (i, j), part.shape, **options),
            lax.dynamic_update_slice(a, part, (i, j), **options),
        )

    sizes = (2, 3), (0, 1), (5, 4)
    return set().union(*(check(move, ((5, 4), "f8"), (s, "f8"), *[((), "i4")] * 2) for s in sizes))


def random_indexing(rng):
    """The shapes of an array and of its indices, the slices' sizes, and the gather's numbers."""
    shape = rng.integers(1, 5, rng.integers(1, 5))
    axes = rng.permutation(shape.size).tolist()
    indexed = axes[: rng.integers(shape.size + 1)]
    batching = sorted(axes[len(indexed) :][: rng.integers(2)])
    sizes = [1 if i in batching else int(rng.integers(1, n + 1)) for i, n in enumerate(shape)]
    collapsed = [
        i for i, n in enumerate(sizes) if n == 1 and i not in batching and rng.random() < 0.7
    ]
    batch = rng.choice([0, 1, 2, 3, 3, 3], rng.integers(3)).tolist()
    places = [int(rng.integers(len(batch) + 1)) for _ in batching]
    for place, axis in zip(places, batching, strict=True):
        batch.insert(place, int(shape[axis]))
    kept = shape.size - len(collapsed) - len(batching)
    offsets = sorted(rng.permutation(kept + len(batch))[:kept].tolist())
    numbers = map(tuple, (offsets, collapsed, indexed, batching, places))
    return tuple(shape.tolist()), (*batch, len(indexed)), tuple(sizes), tuple(numbers)


@case("gather scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max")
def indexing():
    def read_and_write(sizes, numbers, a, indices):
        reading, writing = (
            lax.GatherDimensionNumbers(*numbers),
            lax.ScatterDimensionNumbers(*numbers),
        )
        modes = "clip", "fill", "promise_in_bounds"
        parts = [lax.gather(a, indices, reading, sizes, mode=mode) for mode in modes]
        updates = named("scatter_add scatter_sub scatter_mul scatter_min scatter_max").values()
        found = [f(a, indices, parts[0], writing, mode=m) for f in updates for m in modes[:2]]
        # Which of several writes to one place wins is not defined.
        ones = jnp.ones_like(parts[0])
        return parts, found, [lax.scatter(a, indices, ones, writing, mode=m) for m in modes]

    rng, seen = np.random.default_rng(0), set()
    for i in range(24):
        shape, indices, *how = random_indexing(rng)
        specs = (shape, "i4" if i % 3 else "f8"), (indices, "i4" if i % 4 else "i8")
        seen |= check(functools.partial(read_and_write, *how), *specs, awkward=0.1, scale=1e10)
    return seen | check(
        lambda a, b: a.at[np.array([2, 0, 9])].set(b), ((4, 2), "f8"), ((3, 2), "f8")
    )


@case("dot_general")
def products():
    forms = "i,i", "ij,j", "i,ij", "ij,jk", "ji,kj", "i,j", "bij,bjk->bik", "ibj,jb->bi", "ijk,kjl"

    def multiply(*arrays):
        return [jnp.einsum(f, *arrays[2 * i : 2 * i + 2]) for i, f in enumerate(forms)]

    seen = set()
    for j, dtype in (4, "f8"), (1, "f8"), (0, "f4"), (4, "i4"), (4, "c16"):
        sizes = {"i": 3, "j": j, "k": 2, "l": 5, "b": 2}
        operands = [each for form in forms for each in form.split("->")[0].split(",")]
        specs = [(tuple(map(sizes.get, letters)), dtype) for letters in operands]
        seen |= check(multiply, *specs, awkward=0.1, scale=1e10)
    return seen | check(jnp.matmul, ((3, 4), "f8"), ((4,), "?"), scale=1e10)


@case("cholesky triangular_solve")
def factorisations():
    def solve(a, b, shift):
        square = a @ a.mT + lax.broadcast(jnp.eye(3, dtype=a.dtype), a.shape[:-2]) * 4 * shift
        steep = a + lax.broadcast(9 * jnp.eye(3, dtype=a.dtype), a.shape[:-2])
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        ways = [
            dict(zip(names, w, strict=True)) for w in itertools.product([False, True], repeat=4)
        ]
        solves = [lax.linalg.triangular_solve(steep, b, **way) for way in ways]
        return lax.linalg.cholesky(square), solves

    specs = [[((*batch, 3, 3), "f8")] * 2 + [((), "f8")] for batch in ((), (2, 2))]
    seen = set().union(*(check(solve, *each, awkward=0, roundings=1e4, scale=1) for each in specs))
    diagonal = lambda a: jnp.isfinite(lax.linalg.cholesky(a)[-1, -1])  # noqa: E731
    return seen | check(diagonal, ((2, 2), "f4"))


@case("eigh svd qr")
def decompositions():
    def decompose(a):
        vectors, values = lax.linalg.eigh(a[..., :3], symmetrize_input=False)
        u, s, vt = lax.linalg.svd(a, full_matrices=False)
        full = lax.linalg.svd(a)[2]
        triangles = [lax.linalg.qr(a.mT, full_matrices=flag) for flag in (False, True)]
        rebuilt = u * s[..., None, :] @ vt, vectors * values[..., None, :] @ vectors.mT
        return values, s, lax.linalg.svd(a, compute_uv=False), full @ full.mT, rebuilt, triangles

    def fails(a):
        a = a.at[1, 0].set(jnp.nan)
        return jnp.isnan(lax.linalg.eigh(a)[1]).any(), lax.linalg.svd(a, compute_uv=False)

    specs = ((3, 4), "f8"), ((2, 3, 4), "f4")
    found = [check(decompose, each, awkward=0, roundings=100, scale=4) for each in specs]
    return set().union(*found, check(fails, ((3, 3), "f8"), awkward=0))


@case("cond while scan platform_index custom_linear_solve")
def control_flow():
    def halve(x):
        return lax.while_loop(
            lambda c: (c[0] > 0.1) & (c[1] < 9), lambda c: (c[0] / 2, c[1] + 1), (x, 0)
        )

    def flow(index, a, xs):
        def step(carry, x):
            return carry * a[0] + x, (carry, x.sum())

        return (
            lax.switch(index, [jnp.sin, jnp.negative, lambda a: a], a),
            halve(a[0]),
            lax.custom_linear_solve(lambda v: a[0] * v, a, lambda _, b: b / a[0], symmetric=True),
            jax.vmap(halve)(a),
            [lax.scan(step, a, xs, reverse=reverse) for reverse in (False, True)],
            lax.platform_dependent(a, cuda=jnp.sin, cpu=jnp.cos, default=jnp.tan),
        )

    specs = [[((), "i4"), ((3,), "f8"), ((n, 3), "f8")] for n in (0, 4)]
    return set().union(
        *(check(flow, *each, awkward=0.1, roundings=100, scale=1e10) for each in specs)
    )


@case(
    "random_seed random_wrap random_unwrap random_split random_fold_in random_bits threefry2x32 "
    "iota_2x32_shape"
)
def generators():
    def generate(seed, words):
        key = jax.random.fold_in(jax.random.key(seed), words[0])
        keys = jax.random.split(jax.random.wrap_key_data(words), 3)
        impl = jax.extend.random.threefry_prng_impl
        return (
            jax.random.key_data(keys),
            [jax.random.bits(key, s, t) for s in ((), (0,), (3, 2)) for t in ("u4", "u8")],
            impl.random_bits(words, 32, (5,)),
            lax.scan(lambda _, key: (None, jax.random.normal(key, (2,))), None, keys)[1],
            jax.random.permutation(key, 9),
        )

    return check(generate, ((), "i4"), ((2,), "u4"), roundings=1e4)


@case("jaxrcs_product")
def operators():
    A = Hadamard(np.sign(np.random.default_rng(0).normal(size=(2, 8))))

    def both_ways(x, y):
        return A @ x, y @ A

    return check(both_ways, ((8,), "f8"), ((16,), "f8"), awkward=0, scale=8)


@pytest.mark.parametrize("names", CASES)
def test_a_rule_does_what_xla_does(names, request):
    if names != "jaxrcs_product":  # which calls a kernel
        request.getfixturevalue("only_rules")
    assert set(names.split()) <= CASES[names]()


def test_functions_that_newer_versions_of_jax_keep_whole(only_rules):
    each_shape(lambda a: (jnp.frexp(a), jnp.ldexp(a, 3)), 1, FLOATS)


def test_every_rule_has_a_case():
    newer = {
        "call_hi_primitive",
        "empty",
        "empty2",
        "log2",
        "one_minus_square",
    }  # each has one where JAX has it
    assert set(RULES) - newer - {"jaxrcs_kernel"} <= {
        name for names in CASES for name in names.split()
    }


def test_what_has_no_rule_or_is_declined_still_works():
    A = as_operator(sp.random_array((6, 6), density=0.5, rng=0))

    def unusual(a, z):
        key = jax.random.key(0, impl="rbg")
        return (
            jnp.fft.fft(a),
            jnp.linalg.solve(jnp.diag(a) + 20, a),
            jnp.convolve(a, a[:2]),
            a.astype(jnp.bfloat16).max().astype(a.dtype),
            jnp.maximum(z, z[::-1]),
            a.at[1].apply(jnp.sin),
            jax.random.uniform(key, (2,)),
            jax.vmap(jax.random.uniform)(jax.random.split(jax.random.key(1))),
            lax.scan(lambda c, _: (c / 2 + 1, c), a, length=500),
            A @ a,
        )

    check(unusual, ((6,), "f8"), ((6,), "c16"), awkward=0, roundings=1e4, scale=1)


def test_repeated_and_unused_equations_are_not_run(monkeypatch):
    calls = []
    monkeypatch.setitem(RULES, "sin", lambda *_: lambda a: calls.append(a) or np.sin(a))

    def wasteful(a):
        jnp.sin(a + 1)
        return jnp.sin(a) + jax.jit(jnp.sin)(a) + lax.cond(a > 9, lambda: jnp.sin(-a), lambda: a)

    (found,) = evaluator.Evaluator(jax.make_jaxpr(wasteful)(2.0))(np.float64(2))
    assert calls == [2] and found == pytest.approx(2 * np.sin(2) + 2)
