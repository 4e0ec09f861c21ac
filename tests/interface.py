"""The public interface as data. Run it on a release to record that release's promise."""

import inspect
import json
import tempfile
from importlib import resources

import numpy as np
import yaml

import ctr_sbi
from ctr_sbi.cli import commands


def arguments(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def signatures(name, thing):
    found = {}
    for member in ["__init__", *members(thing)] if inspect.isclass(thing) else [None]:
        function = thing if member is None else getattr(thing, member)
        if inspect.isfunction(function):
            found[f"{name}.{member}" if member else name] = arguments(function)
    return found


def leaves(settings, prefix=""):
    for key, value in settings.items():
        yield from leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def returned_objects(posterior):
    """What public calls hand to a user, whose classes have no public name."""
    cube = {"wavelength": np.linspace(1215.2, 1216.2, 21), "stokes": np.ones((4, 50, 21))}
    spectra = ctr_sbi.read_spectra(cube)
    with tempfile.TemporaryDirectory() as folder:
        result = ctr_sbi.read_result(ctr_sbi.save(posterior, folder, picture=False))
    slit = ctr_sbi.Slit([0.5] * 4, [0.1] * 4, [0.1] * 4, 0.05, range(4), psf_fwhm=1)
    return {
        "regions": ctr_sbi.infer_regions(slit, {"all": [True] * 4}),
        "map": ctr_sbi.map_field(slit),
        "spectra": spectra,
        "extraction": spectra.extract("ly-alpha", mu=1, unit="percent", sigma=1),
        "result": result,
        "prior": posterior.prior,
        "box": posterior.prior.box,
        "real-slit": ctr_sbi.load("real-slit"),
        "RealisticCTR": ctr_sbi.simulators.RealisticCTR(),
        "line": ctr_sbi.simulators.Line.named("mg-ii-k"),
        "traits": ctr_sbi.simulators.Traits(),
        "parameter": ctr_sbi.simulators.Parameter(),
    }


def describe():
    public = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (ctr_sbi, ctr_sbi.simulators)
        for name in package.__all__
    }
    slit = ctr_sbi.Slit([0.5], [0.1], [0.1], 0.05, [0.0])
    clasp, exact = ctr_sbi.load("clasp"), ctr_sbi.ExactLikelihood()
    objects = {"slit": slit, "estimator": clasp, "exact": exact, "posterior": clasp.infer(slit)}
    objects |= {"fit": objects["posterior"].fit, "likelihood": exact.likelihood(slit)}
    objects |= {n: getattr(ctr_sbi.simulators, n)() for n in ("CTR", "StructuredCTR")}
    objects["curve"] = ctr_sbi.simulators.Curve.falc()
    returned = returned_objects(objects["posterior"])
    objects |= returned
    names = [
        *public,
        *(f"{n}.{member}" for n, thing in objects.items() for member in members(thing)),
    ]
    for name, command in commands.commands.items():
        for option in command.params:
            names += [f"ctr-sbi {name} {flag} ({option.nargs})" for flag in option.opts]
            if option.name == "files" and option.nargs == -1:
                # Where several files are taken, so is one.
                names.append(f"ctr-sbi {name} file (1)")
            choices = getattr(option.type, "choices", ())
            names += [f"ctr-sbi {name} {option.opts[0]} {choice}" for choice in choices]
    conf = resources.files("ctr_sbi.conf")
    files = [conf / "train.yaml", *(conf / "network").iterdir(), *(conf / "experiment").iterdir()]
    for file in (file for file in files if file.name.endswith(".yaml")):
        settings = leaves(yaml.safe_load(file.read_text()))
        is_experiment = file.parent.name == "experiment"
        names += [file.name] if is_experiment else [f"{file.name} {key}" for key in settings]
    callables = {}
    for name, thing in public.items():
        callables |= signatures(name, thing)
    for name, thing in (returned | {"likelihood": objects["likelihood"]}).items():
        callables |= signatures(name, type(thing))
        callables.pop(f"{name}.__init__", None)
    del callables["ctr_sbi.Posterior.__init__"]
    return {
        "names": sorted(name for name in names if " hydra." not in name),
        "callables": callables,
    }


if __name__ == "__main__":
    print(json.dumps(describe()))
