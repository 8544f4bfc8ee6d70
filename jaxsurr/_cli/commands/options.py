"""The inputs and the options that several commands share."""

import argparse
import sys
from typing import cast

from jaxsurr._cli.tables.files import read_sheet
from jaxsurr._cli.tables.levels import describe_law, listing
from jaxsurr._cli.tables.parameters import read_parameters
from jaxsurr._cli.tables.sheet import Sheet
from jaxsurr._core.diagnostics import name_some
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._plans import DesignOptions


def print_notes(sheet: Sheet) -> None:
    """Tell what was assumed in reading a file."""
    for note in sheet.notes:
        print(f"jaxsurr: note: {sheet.path}: {note}", file=sys.stderr)


def read_inputs(options: argparse.Namespace) -> JointLaw:
    """The inputs in the parameter file of `jaxsurr run`."""
    sheet = read_sheet(options.params, options.encoding, worksheet=options.sheet)
    inputs = parameters_of(sheet, options, options.sheet)
    if lines := discrete_listing(inputs):
        print(f"Read from {sheet.path}:", *lines, "", sep="\n", flush=True)
    return inputs


def parameters_of(sheet: Sheet, options: argparse.Namespace, worksheet: str | None) -> JointLaw:
    """The inputs in a sheet. --decimal is for results, and counts here only if it is needed."""
    try:
        inputs = read_parameters(sheet)
    except ValueError:
        if options.decimal is None:
            raise
        sheet = read_sheet(options.params, options.encoding, options.decimal, worksheet=worksheet)
        inputs = read_parameters(sheet)
    print_notes(sheet)
    return inputs


def discrete_listing(inputs: JointLaw) -> list[str]:
    """Lines that show how the discrete inputs and the correlations were read."""
    laws = sorted(inputs.discrete_laws().items())
    return listing([(inputs.names[j], describe_law(law)) for j, law in laws], inputs)


def design_options(options: argparse.Namespace) -> DesignOptions:
    """The options of a screening that were given. It also checks the seed."""
    design = {k: v for k in ("digits", "order") if (v := getattr(options, k)) is not None}
    if design and options.task != "screen":
        raise ValueError(
            f"--{next(iter(design))} is for --task screen: sobol needs no such option."
        )
    if not 0 <= options.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}.")
    return cast(DesignOptions, design)


def check_method(method: str | None, inputs: JointLaw) -> None:
    """Refuse an emulator that cannot take these inputs."""
    if method == "spectral" and inputs.discrete:
        listed = name_some([inputs.names[j] for j in inputs.discrete])
        raise ValueError(f"--method spectral cannot take the discrete {listed}: omit --method.")
