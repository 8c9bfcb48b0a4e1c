"""`fcls` under the transformations of PyTorch and JAX, against a solver that shares no code."""

import contextlib
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funmix_core as fx

# PyTorch's compiler uses parts of PyTorch that are deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

# Pixels inside the simplex, beyond two facets and beyond a vertex, none near a change of face.
E = fx.datasets.make_library(40, 50).spectra[[1, 14, 27], ::10]
MIXTURES = [[0.3, 0.3, 0.4], [0.52, 0.52, -0.04], [-0.4, -0.4, 1.8], [-0.2, 0.6, 0.6]]
Y = MIXTURES @ E + 0.01 * np.eye(4, 5)


def by_enumeration(Y, E):
    """Solve each pixel on every face of the simplex, and keep the best feasible solution."""
    r = len(E)
    faces = [list(x) for k in range(1, r + 1) for x in itertools.combinations(range(r), k)]
    rows = []
    for y in Y:
        candidates = np.zeros((len(faces), r))
        for a, (first, *rest) in zip(candidates, faces, strict=True):
            a[rest] = np.linalg.lstsq((E[rest] - E[first]).T, y - E[first])[0]
            a[first] = 1 - a.sum()
        feasible = candidates[(candidates >= 0).all(axis=1)]
        rows.append(min(feasible, key=lambda a: np.linalg.norm(y - a @ E)))
    return np.array(rows)


def differences(function, x, step=1e-6):
    """Return the Jacobian by central differences, with the axes of x last."""
    steps = step * np.eye(x.size).reshape(-1, *x.shape)
    columns = [(function(x + h) - function(x - h)) / (2 * step) for h in steps]
    return np.stack(columns, axis=-1).reshape(*columns[0].shape, *x.shape)


A = by_enumeration(Y, E)
JACOBIANS = (
    differences(lambda Y: by_enumeration(Y, E), Y),
    differences(lambda E: by_enumeration(Y, E), E),
)
GRADIENTS = [np.tensordot(2 * A, jacobian, 2) for jacobian in JACOBIANS]  # of `squares`


def squares(Y, E):
    return (fx.fcls(Y, E) ** 2).sum()


def assert_all_close(found, expected, atol=1e-6):
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x, y, atol=atol * max(1, np.abs(y).max()))


def test_the_pixels_lie_on_every_kind_of_face():
    assert list((A > 0).sum(axis=1)) == [3, 2, 1, 2]


# PyTorch


@pytest.fixture
def tensors(torch):
    return torch.tensor(Y), torch.tensor(E)


def assert_is_fcls(torch, layer):
    """Check the values and the gradients of ``layer(Y, E)``."""
    inputs = [torch.tensor(x, requires_grad=True) for x in (Y, E)]
    found = layer(*inputs)
    assert_allclose(found.detach(), A, atol=1e-10)
    assert_all_close(torch.autograd.grad(found.square().sum(), inputs), GRADIENTS)


@pytest.mark.parametrize("name", ["jacrev", "jacfwd"])
def test_torch_jacobians(torch, tensors, name):
    assert_all_close(getattr(torch.func, name)(fx.fcls, (0, 1))(*tensors), JACOBIANS)


def test_torch_grad_and_jvp(torch, tensors):
    assert_all_close(torch.func.grad(squares, (0, 1))(*tensors), GRADIENTS)
    values, tangent = torch.func.jvp(fx.fcls, tensors, tuple(x**2 for x in tensors))
    expected = sum(np.tensordot(J, x**2, 2) for J, x in zip(JACOBIANS, (Y, E), strict=True))
    assert_all_close([values, tangent], [A, expected])


@pytest.mark.parametrize("inner", ["jacrev", "jacfwd"])
def test_torch_second_derivatives(torch, tensors, inner):
    gradient = getattr(torch.func, inner)(squares, 1)
    expected = differences(lambda E: gradient(tensors[0], torch.tensor(E)).numpy(), E)
    assert_all_close([torch.func.jacfwd(gradient, 1)(*tensors)], [expected])


def test_torch_vmap(torch, tensors):
    assert_is_fcls(torch, torch.vmap(fx.fcls, (0, None)))
    sets = np.stack([E, E[::-1] + 0.02])
    expected = np.array([by_enumeration(Y, own) for own in sets])
    over_endmembers = torch.vmap(fx.fcls, (None, 0))
    assert_allclose(over_endmembers(tensors[0], torch.tensor(sets)), expected, atol=1e-10)
    over_both = torch.vmap(over_endmembers, (0, None), 1)
    assert_allclose(over_both(tensors[0], torch.tensor(sets)), expected, atol=1e-10)


def test_torch_gradients_of_each_pixel_with_some_left_out(torch, tensors):
    def loss(pixel, endmembers, valid):
        return fx.fcls(pixel, endmembers, valid=valid).nan_to_num().square().sum()

    pixels, endmembers = tensors
    pixels[3, 0] = np.nan
    valid = torch.tensor([False, True, True, True])
    found = torch.vmap(torch.func.grad(loss, 1), (0, None, 0))(pixels, endmembers, valid)
    expected = np.einsum("n,nr,nrij->nij", [0, 2, 2, 0], A, JACOBIANS[1])
    assert_all_close([found], [expected])


@pytest.mark.slow
def test_torch_compile_makes_one_graph(torch):
    def layer(Y, E):
        return fx.fcls(Y.T[None], E, band_axis=1, tol=1e-14)[0].T

    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    assert_is_fcls(torch, compiled)


@pytest.mark.slow
@pytest.mark.parametrize("strict", [False, True])
def test_torch_export_with_any_number_of_pixels(torch, tensors, strict):
    class Layer(torch.nn.Module):
        def forward(self, Y, E):
            return fx.fcls(Y, E)

    others = torch.rand(7, 5, dtype=torch.float64), tensors[1] + 0.1
    shapes = {0: torch.export.Dim("n")}, None
    program = torch.export.export(Layer(), others, dynamic_shapes=shapes, strict=strict)
    assert_is_fcls(torch, program.module())
    if not strict:
        assert_is_fcls(torch, program.run_decompositions().module())


@pytest.mark.slow
def test_the_other_methods_run_outside_a_compiled_graph(torch):
    image = np.random.default_rng(0).dirichlet([0.3] * 3, 30) @ E

    def model(pixels):
        fit = fx.fasun(pixels + 0, E, 3)
        return fit.apply(pixels) @ fit.endmembers

    assert_allclose(torch.compile(model, backend="eager")(torch.tensor(image)), image, atol=1e-3)


def test_a_gradient_reaches_the_endmembers_from_any_image(torch):
    for image in (Y, Y.tolist(), np.ma.masked_array(Y), pytest.importorskip("pandas").DataFrame(Y)):
        endmembers = torch.tensor(E, requires_grad=True)
        squares(image, endmembers).backward()
        assert_all_close([endmembers.grad], GRADIENTS[1:])


def test_a_gradient_that_cannot_pass_is_an_error(torch, jax):
    endmembers = torch.tensor(E, requires_grad=True)
    for image in (
        pytest.importorskip("dask.array").from_array(Y),
        pytest.importorskip("xarray").DataArray(Y, dims=("site", "band")),
    ):
        with pytest.raises(ValueError, match="gradients"):
            fx.fcls(image, endmembers)
    with pytest.raises(ValueError, match="gradients"):
        fx.fcls(Y, endmembers, backend="numpy")
    with pytest.raises(ValueError, match="gradients"):
        jax.grad(lambda Y: squares(Y, endmembers))(Y)
    with pytest.raises(TypeError, match="stack them"):
        fx.fcls(Y, list(endmembers))
    with pytest.raises(TypeError, match="cannot be traced"):
        torch.func.grad(lambda D: fx.fasun(Y, D, 2).abundances.sum())(endmembers)


@pytest.mark.slow
def test_a_traced_band_axis_gets_a_remedy_that_works(jax):
    batch, endmembers = np.ones((1, 3, 2, 2), "float32"), np.eye(3, dtype="float32")
    with pytest.raises(ValueError, match="static_argnames"):
        jax.jit(fx.fcls)(batch, endmembers, band_axis=1)
    compiled = jax.jit(fx.fcls, static_argnames="band_axis")
    assert compiled.eval_shape(batch, endmembers[:2], band_axis=1).shape == (1, 2, 2, 2)


def test_a_stepper_refuses_a_derivative_that_would_be_zero(torch, jax):
    def objective(library):
        return fx.Stepper("paper").init(Y, library, 2)["objective"]

    for gradient in (jax.grad(objective), jax.grad(jax.jit(objective))):
        with pytest.raises(TypeError, match="no gradients"):
            jax.eval_shape(gradient, E)
    jax.eval_shape(jax.grad(lambda x: x.sum() * objective(jax.lax.stop_gradient(x))), E)
    for transformation in (torch.func.grad, torch.func.jacfwd):
        with pytest.raises(TypeError, match="no gradients"):
            transformation(objective)(torch.tensor(E))


# Training. A batch (N, p, H, W) has noisy mixtures, whose fractions are the targets.

RNG = np.random.default_rng(0)
TRUE_ENDMEMBERS = RNG.uniform(0.1, 0.9, (3, 8))
TARGETS = np.moveaxis(RNG.dirichlet([0.7] * 3, (2, 10, 10)), -1, 1)
BATCH = np.einsum("nrhw,rp->nphw", TARGETS, TRUE_ENDMEMBERS)
BATCH += 0.01 * RNG.standard_normal(BATCH.shape)
FIRST_GUESS = TRUE_ENDMEMBERS + 0.1 * RNG.standard_normal((3, 8))
STEPS = 50


def training_loss(abundances, batch, endmembers, targets):
    """Return the mean squared error of the abundances, plus that of the mixtures."""
    mixtures = (abundances[:, :, None] * endmembers[:, :, None, None]).sum(1)
    return ((abundances - targets) ** 2).mean() + ((mixtures - batch) ** 2).mean()


def assert_reaches_the_true_loss(losses, endmembers):
    pixels = np.moveaxis(BATCH, 1, -1)
    best = by_enumeration(pixels.reshape(-1, 8), TRUE_ENDMEMBERS).reshape(2, 10, 10, 3)
    true_loss = training_loss(np.moveaxis(best, -1, 1), BATCH, TRUE_ENDMEMBERS, TARGETS)
    assert losses[0] > 20 * true_loss
    assert losses[-1] <= true_loss
    assert_allclose(endmembers, TRUE_ENDMEMBERS, atol=0.01)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_torch_module_learns_its_endmembers(torch, compiled):
    class Unmixer(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.endmembers = torch.nn.Parameter(torch.tensor(FIRST_GUESS, dtype=torch.float32))

        def forward(self, batch):
            return fx.fcls(batch, self.endmembers, band_axis=1)

    module = Unmixer()
    model = torch.compile(module, fullgraph=True) if compiled else module
    batch, targets = (torch.tensor(x, dtype=torch.float32) for x in (BATCH, TARGETS))
    optimiser = torch.optim.SGD(module.parameters(), lr=3.0, momentum=0.7)
    losses = []
    for _ in range(STEPS):
        optimiser.zero_grad()
        loss = training_loss(model(batch), batch, module.endmembers, targets)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert_reaches_the_true_loss(losses, module.endmembers.detach())


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_jax_grad_learns_the_endmembers(jax, compiled):
    def loss(endmembers):
        return training_loss(fx.fcls(BATCH, endmembers, band_axis=1), BATCH, endmembers, TARGETS)

    value_and_grad = jax.value_and_grad(loss)
    value_and_grad = jax.jit(value_and_grad) if compiled else value_and_grad
    endmembers = FIRST_GUESS.astype("float32")
    velocity = 0
    losses = []
    for _ in range(STEPS):
        value, gradient = value_and_grad(endmembers)
        velocity = 0.7 * velocity + np.asarray(gradient)
        endmembers = endmembers - 3.0 * velocity
        losses.append(float(value))
    assert_reaches_the_true_loss(losses, endmembers)


# JAX on the two CPU devices that `conftest.py` sets up


@pytest.fixture
def on_mesh(jax, request):
    """Return a function that shards an array's first axis, with the mesh set or not."""
    axis_type, is_set = request.param.split()
    devices = jax.devices("cpu")
    assert len(devices) == 2
    types = (getattr(jax.sharding.AxisType, axis_type),)
    mesh = jax.make_mesh((2,), ("pixels",), types, devices=devices)
    sharding = jax.NamedSharding(mesh, jax.P("pixels"))
    with jax.set_mesh(mesh) if is_set == "set" else contextlib.nullcontext():
        yield lambda array: jax.device_put(array.astype("float32"), sharding)


@pytest.mark.parametrize("on_mesh", ["Explicit set"], indirect=True)
def test_fcls_on_a_mesh(jax, on_mesh):
    pixels = on_mesh(Y)
    for layer in (fx.fcls, jax.jit(fx.fcls)):
        found = layer(pixels, E)
        assert_allclose(found, A, atol=1e-4)
        assert found.sharding.shard_shape(found.shape) == (2, 3)
    assert_allclose(fx.fcls(jax.numpy.asarray(Y), E), A, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("on_mesh", ["Explicit unset", "Auto set"], indirect=True)
def test_gradients_on_a_mesh(jax, on_mesh):
    found = jax.jit(jax.grad(squares, (0, 1)))(on_mesh(Y), E.astype("float32"))
    assert_all_close(found, GRADIENTS, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("on_mesh", ["Explicit set"], indirect=True)
def test_vmap_on_a_mesh_with_concrete_arrays_inside(jax, on_mesh):
    pixels = on_mesh(Y)
    endmembers = jax.numpy.asarray(E)
    assert_allclose(jax.vmap(fx.fcls, (0, None))(pixels, endmembers), A, atol=1e-4)
    scaled = jax.vmap(lambda factor: factor * fx.fcls(pixels, endmembers))(np.array([1.0, 2.0]))
    assert_allclose(scaled, [A, 2 * A], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("on_mesh", ["Explicit set"], indirect=True)
def test_the_other_methods_on_a_mesh(jax, on_mesh):
    library = fx.datasets.make_library(12, 20).spectra
    cube = fx.datasets.make_fields(library, size=8, atoms=[0, 4, 8]).image
    classes = np.arange(12) // 4

    def maps(image):
        fit = fx.fasun(image, library, 3)
        return fit.class_abundances(classes), fx.cover(image, library, classes).fractions

    found = maps(on_mesh(cube))
    assert_all_close(found, maps(cube), atol=5e-3)
    assert all(x.sharding.shard_shape(x.shape) == (4, 8, 3) for x in found)

    stepper = fx.Stepper("paper")
    results = [stepper.finish(stepper.init(x, library, 3)) for x in (on_mesh(cube), cube)]
    assert_allclose(*(result.abundances for result in results), atol=5e-3)
