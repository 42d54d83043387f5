"""The prior of the linear family as users write it."""

from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearPrior:
    """The prior of `regression`, `factor_analysis` and `source_separation`.

    Fields left as None take weak defaults scaled to the data. With ``p`` channels, the ``k``
    columns of the coefficients are the intercept, the covariates and the latents, in that order.
    Degrees of freedom follow `scipy.stats.invwishart`.

    Parameters
    ----------
    coef_mean : array_like, optional
        Prior mean of the coefficients: (p, k), or a number or (k,) row shared by all channels.
        With ``varying="independent"`` it may be (n, p, k).
    coef_cov : array_like, optional
        A number, a (k,) diagonal or a (k, k) matrix ``D``. Under the conjugate prior the
        coefficients have covariance ``D kron noise_cov``. Under the generalised prior it is each
        channel's covariance, and may also be (p, k, k), or (p k, p k) for the coefficients
        stacked column after column.
    conjugate : bool, optional
        False gives the generalised prior, which is independent of the noise. By default a given
        `coef_cov` is conjugate whenever its shape allows. Without one the prior is conjugate,
        except for latents with diagonal noise.
    noise_scale : array_like, optional
        A number, a (p,) diagonal or a (p, p) matrix. Diagonal noise uses the diagonal.
    noise_df : float or array_like, optional
        Above ``p - 1`` for full noise. Above zero for diagonal noise, and may then be (p,).
    source_scale : array_like, optional
        A number, diagonal or matrix: the scale of the sources' covariance.
    source_df : float, optional
        Above the number of sources minus one.
    step_df, step_scale : float or array_like, optional
        The inverse gamma of a random walk's step variance, with one scale or (k,). A step has
        covariance ``diag(step_var) kron noise_cov``, or the same with a fixed guess at the noise
        under the generalised prior.
    rho_beta : (float, float), optional
        The Beta prior of ``rho``, stretched over its range: (2, 2).
    rho_guess : float, optional
        Gives ``rho`` the book's much stronger prior instead, peaked at this value.
    row_df, row_scale : optional
        The inverse Wishart of an unstructured ``row_cov``: ``2 n + 1``, around the identity.
    student_df : float, optional
        The degrees of freedom of Student sources: 4.
    ar_var : float, optional
        The variance, around zero, of each coefficient of an autoregressive source: 1.
    noise : {"full", "diagonal"}, optional
        The form of noise that `noise_df` was worked out for; a model with the other refuses it.
    channels, covariates : tuple of str, optional
        The labels that the arrays were made for; a model with other labels refuses them.

    Examples
    --------
    >>> import latentzoo as lz
    >>> prior = lz.LinearPrior(coef_cov=[100.0, 1.0, 1.0], noise_scale=2.0, noise_df=4)
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, 2, prior=prior)
    """

    coef_mean: ArrayLike | None = None
    coef_cov: ArrayLike | None = None
    conjugate: bool | None = None
    noise_scale: ArrayLike | None = None
    noise_df: ArrayLike | None = None
    source_scale: ArrayLike | None = None
    source_df: float | None = None
    step_df: float | None = None
    step_scale: ArrayLike | None = None
    rho_beta: tuple[float, float] | None = None
    rho_guess: float | None = None
    row_df: float | None = None
    row_scale: ArrayLike | None = None
    student_df: float | None = None
    ar_var: float | None = None
    noise: str | None = None
    channels: tuple[str, ...] | None = None
    covariates: tuple[str, ...] | None = None
