"""The updates that the methods share, described for the user."""

from latentzoo.samplers.base import Update
from latentzoo.samplers.poisson.problem import Problem


def present(problem: Problem, *names: str) -> tuple[str, ...]:
    """Return those of these variables that the model has; with no names, all of them."""
    return tuple(name for name in problem.shapes() if name in names or not names)


def neuron_updates(problem: Problem, small: str, large: str) -> tuple[Update, ...]:
    """Describe the updates of what each neuron owns, by the methods for small and large blocks."""
    updates = [Update("neurons", present(problem, "baseline", "loading", "shared_loading"), small)]
    if problem.dispersed:
        updates.append(Update("dispersions", ("dispersion",), small))
    if problem.design.size:
        inputs = present(problem, "baseline", "coef", "evoked_weight")
        updates.append(Update("known inputs", inputs, large))
    if problem.design.terms:
        updates.append(Update("evoked latents", ("evoked_latent",), large))
    return tuple(updates)


def conjugate_updates(problem: Problem, verb: str) -> tuple[Update, ...]:
    """Describe the Gaussian and inverse-Wishart updates, and the group moves."""
    updates = []
    if problem.design.terms:
        updates += [
            Update("evoked division", ("evoked_weight", "evoked_latent"), f"Gaussian {verb}"),
            Update("evoked variances", ("evoked_var",), f"inverse-gamma {verb}"),
        ]
    if problem.design.size:
        moved = present(problem, "baseline", "coef", "evoked_latent", "latents")
        updates.append(Update("inputs against latents", moved, f"Gaussian {verb}"))
    noise = present(problem, "process_cov", "shared_process_cov")
    unmoved = {"coef", "evoked_weight", "evoked_var", "dispersion"}
    turned = tuple(name for name in present(problem) if name not in unmoved)
    return (
        *updates,
        Update("dynamics", ("drift", "dynamics"), f"Gaussian {verb}"),
        Update("process noise", noise, f"inverse-Wishart {verb}"),
        Update("initial mean", ("initial_mean",), f"Gaussian {verb}"),
        Update("change of basis", turned, f"{verb} along each orbit"),
    )
