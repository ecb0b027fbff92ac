"""`claire` and its flags."""

from claire_py.cli.classic.flags import COUNT, POSITIVE, SHARED, Flag, between, joined, one_of
from claire_py.cli.classic.program import start

_KRYLOV = ("pcg", "fpcg", "gmres", "fgmres")
_PRESETS = ("fast-aggressive", "fast-smooth", "accurate-aggressive", "accurate-smooth")
_H0 = "has no effect: the h0 preconditioners run as the spectral one shifted by the mean data term"
_NO_STORE = "has no effect: the state's gradient is taken as it is needed"
_FRACTION = between(1e-30, 1)

FLAGS = SHARED | {
    "mr": Flag("reference (fixed) image", str),
    "mt": Flag("template (moving) image", str),
    "mrc": Flag("components of the reference", str, many=True),
    "mtc": Flag("components of the template", str, many=True),
    "mrf": Flag("a file that lists the reference's components", str),
    "mtf": Flag("a file that lists the template's components", str),
    "nc": Flag("number of components", COUNT),
    "objwts": Flag("weights of the components, joined by commas", joined(between(0), ",")),
    "mask": Flag("weight on the distance", str),
    "synthetic": Flag("built-in problem", between(0, kind=int)),
    "format": Flag("nifti, netcdf or hdf5", one_of("nifti", "netcdf", "hdf5"), "nifti"),
    "disablerescaling": Flag("leave intensities alone"),
    "probmaps": Flag("make the warped components sum to one"),
    "distance": Flag("sl2 or ncc", one_of("sl2", "ncc"), "sl2"),
    "regnorm": Flag(
        "h1s, h2s, h3s, h1, h2, h3, l2, h1s-div or h1s-stokes",
        one_of("h1s", "h2s", "h3s", "h1", "h2", "h3", "l2", "h1s-div", "h1s-stokes"),
        "h1s-div",
    ),
    "beta": Flag("weight on the velocity", POSITIVE, 1e-2),
    "beta-div": Flag("weight on its divergence", POSITIVE, 1e-4),
    "betacont": Flag("continue from 1 down to this weight", _FRACTION),
    "train": Flag("search for the weight: binary or reduce", one_of("binary", "reduce")),
    "betainit": Flag("where the search starts", POSITIVE, 1.0),
    "jbound": Flag("bound on det", between(1e-30, 0.999), 0.25),
    "monitordefgrad": Flag("raise the weight while det leaves the bound"),
    "scalecont": Flag("continue in the images' smoothness"),
    "gridcont": Flag("continue from coarse to fine grids"),
    "optmeth": Flag("gn or fn", one_of("gn", "fn"), "gn"),
    "opttol": Flag("relative gradient tolerance", POSITIVE, 5e-2),
    "gabs": Flag("absolute gradient tolerance", between(0), 1e-6),
    "maxit": Flag(
        "Newton steps; AxB for the levels of -gridcont", joined(between(0, kind=int)), (50,)
    ),
    "stopcond": Flag("stopping rule, 0 or 1", one_of("0", "1"), "0"),
    "nonzeroinitialguess": Flag("measure the gradient against that of the starting velocity"),
    "globalization": Flag(
        "line search", one_of("none", "armijo", "owarmijo", "morethuente", "gpcg", "ipm"), "armijo"
    ),
    "krylovmethod": Flag(", ".join(_KRYLOV), one_of(*_KRYLOV), "pcg"),
    "krylovmaxit": Flag("Krylov steps in a Newton step", COUNT, 50),
    "krylovfseq": Flag(
        "forcing: suplinear, quadratic or none",
        one_of("suplinear", "quadratic", "none"),
        "suplinear",
    ),
    "krylovtol": Flag("Krylov tolerance without forcing", _FRACTION, 1e-12),
    "precond": Flag(
        "none, invreg or 2level",
        one_of("none", "invreg", "2level", "h0", "h0mg", "h0invreg", "symh0mg", "syminv", "nopc"),
        "invreg",
    ),
    "gridscale": Flag("coarsening of 2level", between(1), 2.0),
    "pcsolver": Flag("coarse solver: pcg or cheb", one_of("cheb", *_KRYLOV), "pcg"),
    "pctolscale": Flag("coarse tolerance over the outer one", _FRACTION, 0.1),
    "pcsolvermaxit": Flag("coarse steps", COUNT, 10),
    "reesteigvals": Flag(
        "",
        one_of("newton", "krylov"),
        remark="has no effect: eigenvalues are estimated at every Newton step",
    ),
    "hessshift": Flag("added to the Hessian's diagonal", between(0), 0.0),
    "preset": Flag(", ".join(_PRESETS), one_of(*_PRESETS)),
    "fastsolve": Flag("the fast preset that matches the norm"),
    "rkorder": Flag("order of the characteristics, 2 or 4", one_of("2", "4"), "2"),
    "diffpde": Flag(
        "derivatives in transport: spectral or finite", one_of("spectral", "finite"), "spectral"
    ),
    "diffreg": Flag(
        "",
        one_of("spectral", "finite", "mixed"),
        remark="has no effect: the regulariser is always spectral",
    ),
    **{
        name: Flag("", between(0), remark=_H0)
        for name in ("pcbeta", "pctolint", "pctolintpre", "pctolintpost")
    },
    **{name: Flag(remark=_NO_STORE) for name in ("savestategrad", "savestategradx")},
    "ffttol": Flag("", between(0), remark="has no effect: no Fourier coefficient is dropped"),
    "nozeroinit": Flag(refusal="give the starting velocity with -v1, -v2 and -v3"),
    "develop": Flag(refusal="it switches on experiments of the C++ program; drop the flag"),
    "derivativecheck": Flag("compare the derivatives with differences"),
    "checksymmetry": Flag("check the Hessian's symmetry"),
    "monitorpcsolver": Flag("print the coarse products at each step"),
    "invdefgrad": Flag("store the reciprocal of det"),
    "velnorm": Flag("write velocity-field-norm"),
    "deftemplate": Flag("write deformed-template-image"),
    "template": Flag("write template-image"),
    "reference": Flag("write reference-image"),
    "residual": Flag("write residual-t=0 and -t=1"),
    "invresidual": Flag("write inv-residual-t=0 and -t=1"),
    "iterates": Flag("write the velocity and the image at each step"),
    "checkpoints": Flag("write velocity-field-checkpoint-x{1,2,3} at each step"),
    **{
        f"log{name}": Flag(f"write the log of {what}")
        for name, what in (
            ("workload", "the work done"),
            ("krylovres", "Krylov residuals"),
            ("convergence", "the objective and its parts"),
            ("distance", "the distance"),
            ("gradient", "the gradient's norm"),
            ("jacobian", "det"),
        )
    },
}


def main() -> None:
    start("claire", "-mr FILE -mt FILE [-x PREFIX] [flags]", FLAGS, "claire_py.cli.classic.solving")
