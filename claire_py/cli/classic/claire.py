"""`claire` and its flags."""

from claire_py.cli.classic.flags import (
    COUNT,
    between,
    joined,
    one_of,
    optional,
    several,
    switch,
    value,
    whole,
)
from claire_py.cli.classic.program import start
from claire_py.cli.classic.shared import POSITIVE, SharedFlags

_KRYLOV = ("pcg", "fpcg", "gmres", "fgmres")
_PRESETS = ("fast-aggressive", "fast-smooth", "accurate-aggressive", "accurate-smooth")
_H0 = "has no effect: the h0 preconditioners run as the spectral one shifted by the mean data term"
_NO_STORE = "has no effect: the state's gradient is taken as it is needed"
_FRACTION, _STEPS = between(1e-30, 1), joined(whole(0))


class ClaireFlags(SharedFlags):
    mr = optional("reference (fixed) image", str)
    mt = optional("template (moving) image", str)
    mrc = several("components of the reference")
    mtc = several("components of the template")
    mrf = optional("a file that lists the reference's components", str)
    mtf = optional("a file that lists the template's components", str)
    nc = optional("number of components", COUNT)
    objwts = optional("weights of the components, joined by commas", joined(between(0), ","))
    mask = optional("weight on the distance", str)
    synthetic = optional("built-in problem", whole(0))
    format = value("nifti, netcdf or hdf5", one_of("nifti", "netcdf", "hdf5"), "nifti")
    disablerescaling = switch("leave intensities alone")
    probmaps = switch("make the warped components sum to one")
    distance = value("sl2 or ncc", one_of("sl2", "ncc"), "sl2")
    regnorm = value(
        "h1s, h2s, h3s, h1, h2, h3, l2, h1s-div or h1s-stokes",
        one_of("h1s", "h2s", "h3s", "h1", "h2", "h3", "l2", "h1s-div", "h1s-stokes"),
        "h1s-div",
    )
    beta = value("weight on the velocity", POSITIVE, 1e-2)
    beta_div = value("weight on its divergence", POSITIVE, 1e-4)
    betacont = optional("continue from 1 down to this weight", _FRACTION)
    train = optional("search for the weight: binary or reduce", one_of("binary", "reduce"))
    betainit = value("where the search starts", POSITIVE, 1.0)
    jbound = value("bound on det", between(1e-30, 0.999), 0.25)
    monitordefgrad = switch("raise the weight while det leaves the bound")
    scalecont = switch("continue in the images' smoothness")
    gridcont = switch("continue from coarse to fine grids")
    optmeth = value("gn or fn", one_of("gn", "fn"), "gn")
    opttol = value("relative gradient tolerance", POSITIVE, 5e-2)
    gabs = value("absolute gradient tolerance", between(0), 1e-6)
    maxit = value("Newton steps; AxB for the levels of -gridcont", _STEPS, _STEPS("50"))
    stopcond = value("stopping rule, 0 or 1", one_of("0", "1"), "0")
    nonzeroinitialguess = switch("measure the gradient against that of the starting velocity")
    globalization = value(
        "line search", one_of("none", "armijo", "owarmijo", "morethuente", "gpcg", "ipm"), "armijo"
    )
    krylovmethod = value(", ".join(_KRYLOV), one_of(*_KRYLOV), "pcg")
    krylovmaxit = value("Krylov steps in a Newton step", COUNT, 50)
    krylovfseq = value(
        "forcing: suplinear, quadratic or none",
        one_of("suplinear", "quadratic", "none"),
        "suplinear",
    )
    krylovtol = value("Krylov tolerance without forcing", _FRACTION, 1e-12)
    precond = value(
        "none, invreg or 2level",
        one_of("none", "invreg", "2level", "h0", "h0mg", "h0invreg", "symh0mg", "syminv", "nopc"),
        "invreg",
    )
    gridscale = value("coarsening of 2level", between(1), 2.0)
    pcsolver = value("coarse solver: pcg or cheb", one_of("cheb", *_KRYLOV), "pcg")
    pctolscale = value("coarse tolerance over the outer one", _FRACTION, 0.1)
    pcsolvermaxit = value("coarse steps", COUNT, 10)
    reesteigvals = optional(
        "",
        one_of("newton", "krylov"),
        remark="has no effect: eigenvalues are estimated at every Newton step",
    )
    hessshift = value("added to the Hessian's diagonal", between(0), 0.0)
    preset = optional(", ".join(_PRESETS), one_of(*_PRESETS))
    fastsolve = switch("the fast preset that matches the norm")
    rkorder = value("order of the characteristics, 2 or 4", one_of("2", "4"), "2")
    diffpde = value(
        "derivatives in transport: spectral or finite", one_of("spectral", "finite"), "spectral"
    )
    diffreg = optional(
        "",
        one_of("spectral", "finite", "mixed"),
        remark="has no effect: the regulariser is always spectral",
    )
    pcbeta = optional("", between(0), remark=_H0)
    pctolint = optional("", between(0), remark=_H0)
    pctolintpre = optional("", between(0), remark=_H0)
    pctolintpost = optional("", between(0), remark=_H0)
    savestategrad = switch(remark=_NO_STORE)
    savestategradx = switch(remark=_NO_STORE)
    ffttol = optional("", between(0), remark="has no effect: no Fourier coefficient is dropped")
    nozeroinit = switch(refusal="give the starting velocity with -v1, -v2 and -v3")
    develop = switch(refusal="it switches on experiments of the C++ program; drop the flag")
    derivativecheck = switch("compare the derivatives with differences")
    checksymmetry = switch("check the Hessian's symmetry")
    monitorpcsolver = switch("print the coarse products at each step")
    invdefgrad = switch("store the reciprocal of det")
    velnorm = switch("write velocity-field-norm")
    deftemplate = switch("write deformed-template-image")
    template = switch("write template-image")
    reference = switch("write reference-image")
    residual = switch("write residual-t=0 and -t=1")
    invresidual = switch("write inv-residual-t=0 and -t=1")
    iterates = switch("write the velocity and the image at each step")
    checkpoints = switch("write velocity-field-checkpoint-x{1,2,3} at each step")
    logworkload = switch("write the log of the work done")
    logkrylovres = switch("write the log of Krylov residuals")
    logconvergence = switch("write the log of the objective and its parts")
    logdistance = switch("write the log of the distance")
    loggradient = switch("write the log of the gradient's norm")
    logjacobian = switch("write the log of det")


def main() -> None:
    start(
        "claire",
        "-mr FILE -mt FILE [-x PREFIX] [flags]",
        ClaireFlags,
        "claire_py.cli.classic.solving",
    )
