"""Tutorial: an unmixing layer in PyTorch and JAX. It writes a picture into the current folder."""

# %% [markdown]
# # An unmixing layer in PyTorch and JAX
#
# `fcls` solves fully constrained least squares (FCLS). For a pixel $y$ and endmembers $E$, it
# returns the abundances that fit best among those that are non-negative and sum to one:
#
# $$
# a(y, E) = \underset{a \ge 0, \; 1^\top a = 1}{\mathrm{argmin}} \; \frac{1}{2} \Vert y - E a \Vert^2
# $$
#
# It is differentiable in both arguments, so it can be a layer of a network. It gives proportions as
# a softmax does, but with a physical meaning, and with exact zeros for absent materials. This
# tutorial learns the endmembers from labelled pixels, first in PyTorch and then in JAX.
#
# It needs `pip install '.[datasets,plot,torch,jax]'`, and downloads 4 MB of
# [public data](../data.md) once. The whole script is [unmixing_layer.py](unmixing_layer.py).
#
# ## The data
#
# The labels are the published abundance maps of Jasper Ridge, which has four classes. They are
# estimates, and stand in here for labels of your own. We train on a quarter of the pixels in the top
# half of the image, and test on the bottom half. Each endmember starts as the mean library spectrum
# of its class.

# %%
import numpy as np

import funmix_core as fx

scene = fx.datasets.fetch_jasper_ridge()
image = scene.image.astype("float32")
labels = scene.reference_abundances.astype("float32")
train = image[:50:2, ::2], labels[:50:2, ::2]
test = image[50:], labels[50:]

classes = np.array(scene.classes)
means = [scene.library[classes == name].mean(axis=0) for name in scene.reference_classes]
start = np.array(means, "float32")
print("pixels", train[0].shape, "labels", train[1].shape, "endmembers", start.shape)

# %% [markdown]
# ## In PyTorch
#
# The layer takes pixels `(..., bands)` and returns abundances `(..., endmembers)`. Tensors go in and
# come out, on the same device, and autograd does the rest.

# %%
import torch


class UnmixingLayer(torch.nn.Module):
    def __init__(self, endmembers: np.ndarray) -> None:
        super().__init__()
        self.endmembers = torch.nn.Parameter(torch.tensor(endmembers))

    def forward(self, pixels: torch.Tensor) -> torch.Tensor:
        return fx.fcls(pixels, self.endmembers)


layer = UnmixingLayer(start)
optimiser = torch.optim.SGD(layer.parameters(), lr=10.0)
pixels, targets = map(torch.tensor, train)

for step in range(61):
    loss = torch.nn.functional.mse_loss(layer(pixels), targets)
    if step % 20 == 0:
        print(f"step {step:2}: training RMSE {loss.item() ** 0.5:.3f}")
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    with torch.no_grad():
        layer.endmembers.clamp_(min=0)  # reflectance is not negative

# %% [markdown]
# The learnt endmembers also do better on the half of the image that they have not seen. The same
# `fcls` takes NumPy arrays, so using them later needs no PyTorch.

# %%
learnt = layer.endmembers.detach().numpy()
for name, endmembers in (("before", start), ("after", learnt)):
    print(f"test RMSE {name}: {fx.metrics.rmse(test[1], fx.fcls(test[0], endmembers)):.3f}")

# %% tags=["hidden"]
from matplotlib.figure import Figure

from funmix_core import plot

figure = Figure(figsize=(11, 2.8), layout="constrained")
channels = np.arange(1, 225)
colours = plot.class_colours(scene.reference_classes) / 255
for k, axes in enumerate(figure.subplots(1, 4)):
    curves = np.full((2, len(channels)), np.nan)  # The channels that the image lacks stay gaps.
    curves[:, scene.bands] = start[k], learnt[k]
    axes.plot(channels, curves[0], "--", color="0.6", linewidth=1, label="start")
    axes.plot(channels, curves[1], color=colours[k], linewidth=1.6, label="learnt")
    axes.set(title=scene.reference_classes[k], xlabel="AVIRIS channel", ylim=(0, None))
    axes.set_ylabel("" if k else "Reflectance")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
figure.savefig("endmembers.png")

# %% [markdown]
# ![The four endmembers before and after training](endmembers.png)
#
# The loss asks only for the right abundances, so the learnt spectra need not be those of the
# materials. Here the water has been pushed to zero in the infrared. To keep spectra physical, add the
# residual of the pixels to the loss, or learn weights on a library, as in
# `endmembers = logits.softmax(-1) @ library`.
#
# The gradient also reaches the pixels, so layers that stand before this one are trained too.

# %%
pixels.requires_grad_()
layer(pixels)[..., 2].mean().backward()  # the mean abundance of trees
print("gradient", tuple(pixels.grad.shape), "is finite:", bool(pixels.grad.isfinite().all()))

# %% [markdown]
# ### Batches and transformations
#
# A convolutional network has its channels on axis 1. With `band_axis=1`, a batch `(N, bands, H, W)`
# gives abundances `(N, endmembers, H, W)`. `fcls` also works inside `torch.compile` and the
# transformations of `torch.func`. Compiling takes tens of seconds.

# %%
batch = torch.tensor(image).reshape(4, 25, 100, 198).permute(0, 3, 1, 2)
maps = fx.fcls(batch, layer.endmembers, band_axis=1)
print("batch", tuple(batch.shape), "gives", tuple(maps.shape))

compiled = torch.compile(layer, fullgraph=True)
print("The compiled layer agrees:", torch.allclose(compiled(pixels), layer(pixels), atol=1e-5))

jacobians = torch.func.vmap(torch.func.jacrev(layer))(pixels[0])
print("Jacobians of a row of pixels", tuple(jacobians.shape))

# %% [markdown]
# ## In JAX
#
# `fcls` works under `jax.grad` and `jax.jit`. The first step takes a few seconds to compile. The
# losses are the same as in PyTorch.

# %%
import jax
import jax.numpy as jnp


def mean_squared_error(endmembers: jax.Array, pixels: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean((fx.fcls(pixels, endmembers) - targets) ** 2)


@jax.jit
def update(endmembers: jax.Array, *batch: jax.Array) -> tuple[jax.Array, jax.Array]:
    loss, gradient = jax.value_and_grad(mean_squared_error)(endmembers, *batch)
    return jnp.maximum(endmembers - 10.0 * gradient, 0), loss


endmembers = jnp.asarray(start)
for step in range(61):
    endmembers, loss = update(endmembers, *train)
    if step % 20 == 0:
        print(f"step {step:2}: training RMSE {loss**0.5:.3f}")

# %% [markdown]
# ## What to know about the gradient
#
# - It comes from the optimality conditions, and not from unrolled iterations. The backward pass
#   costs one small linear solve for each pixel.
# - An abundance that is exactly zero has a zero gradient, as an inactive ReLU has. An endmember that
#   no pixel uses does not learn, so start from spectra that resemble the materials.
# - It does not exist where an abundance is just becoming zero, or where a pixel's endmembers are
#   affinely dependent. If two endmembers are equal or nearly so, their gradients are finite but huge,
#   and nothing warns of it. Start from distinct spectra, and clip the gradients if they may meet.
# - `normalize="brightness"` makes the layer ignore the brightness of pixels and endmembers, and is
#   differentiable too. A pixel of zeros, such as padding, then gives NaN.
# - `fasun` and the other unmixing functions are not differentiable. They accept tensors, but build
#   no graph.
#
# [Use in PyTorch and JAX](../embedding.md) says more about these transformations, and about
# sharding. All of this has been run on CPUs only.
#
# The image is from NASA's Jet Propulsion Laboratory, its subset and reference maps are by Zhu, and
# the library is by Borsoi and others; see the [credits](../data.md#files-and-credits).
