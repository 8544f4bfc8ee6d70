"""Simulators from PyPI, each as a function from a point of the unit cube to a tuple of outputs.

The packages do the physics. The cases and the inputs' ranges are ours, and were fixed before any
emulator saw them. Each takes a few milliseconds, and imports its package when it is first run.
On Linux, openseespy needs `libblas.so.3` on the library path; its wheel has one in `lib/`.
"""

import functools
import importlib.resources
import os
import tempfile
from pathlib import Path

import numpy as np


def even(u, *ranges):
    """Inputs that are uniform on their ranges."""
    low, high = np.transpose(ranges)
    return low + (high - low) * u


def within_factor(u, factor):
    """Multipliers that are log-uniform from `1 / factor` to `factor`."""
    return factor ** (2 * u - 1)


@functools.cache
def _hydrogen():
    import cantera

    return cantera.Solution("h2o2.yaml", transport_model=None)


def ignition(u):
    """Cantera: the delay until hydrogen in air has warmed by 200 K, across the explosion limit."""
    import cantera

    temperature, bar, richness, steam = even(u[:4], (950, 1200), (1, 4), (0.5, 1.5), (0, 0.3))
    gas = _hydrogen()
    for reaction, factor in zip((2, 5, 10, 16, 20), within_factor(u[4:], 1.5), strict=True):
        gas.set_multiplier(factor, reaction)
    gas.TPX = temperature, 1e5 * bar, {"H2": 2 * richness, "O2": 1, "N2": 3.76, "H2O": steam}
    reactor = cantera.IdealGasReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    network.rtol, network.atol = 1e-5, 1e-13
    history = [(temperature, 0.0)]
    while history[-1][0] < temperature + 200:
        time = network.step()
        history.append((reactor.T, time))
    return (1e3 * np.interp(temperature + 200, *np.transpose(history[-2:])),)


@functools.cache
def _catchment_record():
    path = importlib.resources.files("spotpy") / "examples/hymod_python/hymod_input.csv"
    return np.genfromtxt(str(path), delimiter=";", skip_header=1)[200:730, 1:].T


def runoff(u):
    """SPOTPY's HYMOD on its own record: the Nash-Sutcliffe efficiency of a year, and its peak."""
    from spotpy.examples.hymod_python.hymod import hymod

    rain, demand, observed = _catchment_record()
    ranges = (20, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99), (0.8, 1.2), (0.8, 1.2)
    *parameters, wetter, drier = even(u, *ranges).tolist()
    depth = hymod((wetter * rain).tolist(), (drier * demand).tolist(), *parameters)
    flow, observed = np.array(depth[-364:]) * 1.783e6 / 86400, observed[-364:]
    return 1 - np.mean((flow - observed) ** 2) / observed.var(), flow.max()


def coating(u):
    """tmm: the worst reflectance of a four-layer antireflection coating, over five colours."""
    import tmm

    high, low, glass, angle = even(u[:4], (2.2, 2.4), (1.36, 1.48), (1.5, 1.55), (0, 0.5))
    thickness = np.array([93, 116, 33, 13]) * (1 + 0.2 * (u[4:] - 0.5))
    indices, layers = [1, low, high, low, high, glass], [np.inf, *thickness, np.inf]
    colours = np.linspace(430, 670, 5)
    return (max(tmm.coh_tmm("s", indices, layers, angle, nm)["R"] for nm in colours),)


@functools.cache
def _ground_motion():
    time = np.arange(200) * 0.03
    noise = np.convolve(np.random.RandomState(1).randn(200), np.hanning(6), "same")
    shaking = noise * time**2 * np.exp(-1.2 * time)
    return (9.81 * shaking / np.abs(shaking).max()).tolist()


def earthquake(u):
    """OpenSees: the largest drift of three yielding storeys, and the roof's peak displacement."""
    import openseespy.opensees as ops

    ranges = (0.15, 0.6), (0.02, 0.06), (0.01, 0.1), (0.85, 1.15)
    shaking, damping, hardening, mass = even(u[:4], *ranges)
    stiffness = np.array([900, 750, 500]) * within_factor(u[4:7], 1.3)
    strength = np.array([9, 7.5, 4.5]) * within_factor(u[7:], 1.3)
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    for k in (1, 2, 3):
        ops.node(k, 0.0, "-mass", mass)
        ops.uniaxialMaterial("Steel01", k, strength[k - 1], stiffness[k - 1], hardening)
        ops.element("zeroLength", k, k - 1, k, "-mat", k, "-dir", 1)
    ops.timeSeries("Path", 1, "-dt", 0.03, "-values", *_ground_motion(), "-factor", shaking)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.rayleigh(2 * damping * 13, 0.0, 0.0, 0.0)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("FullGeneral")
    ops.test("NormDispIncr", 1e-8, 50)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    floors = []
    for _ in range(300):
        ops.analyze(1, 0.02)
        floors.append([0, ops.nodeDisp(1, 1), ops.nodeDisp(2, 1), ops.nodeDisp(3, 1)])
    return np.abs(np.diff(floors)).max(), np.abs(floors)[:, 3].max()


@functools.cache
def _carbon_dioxide():
    import CoolProp

    return CoolProp.AbstractState("HEOS", "CO2")


def heat_pump(u):
    """CoolProp: the coefficient of performance of a CO2 cycle, near the critical point."""
    import CoolProp

    ranges = (263, 283), (2, 12), (76e5, 110e5), (300, 316), (0.6, 0.8), (0, 2e5), (0, 0.1)
    cold, superheat, pressure, outlet, efficiency, drop, loss = even(u, *ranges)
    fluid = _carbon_dioxide()
    fluid.update(CoolProp.QT_INPUTS, 1, cold)
    fluid.update(CoolProp.PT_INPUTS, fluid.p(), cold + superheat)
    suction = fluid.hmass()
    fluid.update(CoolProp.PSmass_INPUTS, pressure, fluid.smass())
    work = (fluid.hmass() - suction) / efficiency
    fluid.update(CoolProp.PT_INPUTS, pressure - drop, outlet)
    return ((suction + (1 - loss) * work - fluid.hmass()) / work,)


@functools.cache
def _weather():
    import pvlib

    path = importlib.resources.files("pvlib") / "data/723170TYA.CSV"
    hours, site = pvlib.iotools.read_tmy3(str(path), coerce_year=1990, map_variables=True)
    hours = hours[hours.ghi > 0].iloc[::7]
    sun = pvlib.solarposition.get_solarposition(hours.index, site["latitude"], site["longitude"])
    columns = hours[["dni", "ghi", "dhi", "temp_air", "wind_speed"]].to_numpy(float).T
    return sun.apparent_zenith.to_numpy(), sun.azimuth.to_numpy(), *columns


def solar_plant(u):
    """pvlib: a year's yield for each watt of modules, behind an inverter that clips."""
    import pvlib

    ranges = (5, 50), (110, 250), (0.1, 0.4), (1, 1.8), (-5e-3, -3e-3), (20, 32), (0, 0.1), (2, 8)
    tilt, azimuth, albedo, oversize, warming, cooling, soiling, by_wind = even(u, *ranges)
    zenith, bearing, dni, ghi, dhi, air, wind = _weather()
    light = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, zenith, bearing, dni, ghi, dhi, albedo=albedo
    )["poa_global"]
    cell = pvlib.temperature.faiman(light, air, wind, cooling, by_wind)
    direct = pvlib.pvsystem.pvwatts_dc(light * (1 - soiling), cell, 1, warming)
    return (7 * pvlib.inverter.pvwatts(direct, 1 / oversize).sum(),)


_SEWER = """[OPTIONS]
FLOW_UNITS CMS
INFILTRATION HORTON
FLOW_ROUTING DYNWAVE
START_DATE 01/01/2020
END_DATE 01/01/2020
END_TIME 01:30:00
WET_STEP 00:01:00
ROUTING_STEP 15
[RAINGAGES]
gauge INTENSITY 0:15 1 TIMESERIES storm
[SUBCATCHMENTS]
upper gauge a 5 {paved} {width} 1 0
lower gauge b 4 {paved_below} {width} 1 0
[SUBAREAS]
upper 0.013 0.2 {storage} 5 25 OUTLET
lower 0.013 0.2 {storage} 5 25 OUTLET
[INFILTRATION]
upper {soaking} 5 4 7 0
lower {soaking} 5 4 7 0
[JUNCTIONS]
a 12 2
b 11 2
[OUTFALLS]
river 10 FREE
[CONDUITS]
first a b 200 {roughness} 0 0
second b river 200 {roughness} 0 0
[XSECTIONS]
first CIRCULAR {first} 0 0 0
second CIRCULAR {second} 0 0 0
[TIMESERIES]
storm 0:00 {early}
storm 0:15 {peak}
storm 0:30 {late}
storm 0:45 0
"""


def sewer(u):
    """SWMM: the volume that floods from a storm sewer, often 0, and the peak at its outfall."""
    from swmm.toolkit import solver

    ranges = dict(peak=(30, 90), early=(5, 30), late=(5, 30), paved=(30, 70), paved_below=(30, 70))
    ranges |= dict(width=(100, 400), storage=(0.5, 3), soaking=(30, 100), roughness=(0.011, 0.017))
    ranges |= dict(first=(0.45, 0.6), second=(0.55, 0.75))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sewer.inp")
        path.write_text(_SEWER.format(**dict(zip(ranges, even(u, *ranges.values()), strict=True))))
        solver.swmm_open(str(path), os.devnull, str(path.with_suffix(".out")))
        solver.swmm_start(False)
        while solver.swmm_step():
            pass
        flooded = sum(solver.node_get_stats(node).volFlooded for node in (0, 1))
        peak = solver.outfall_get_stats(2).maxFlow
        solver.swmm_end()
        solver.swmm_close()
    return flooded, peak


def wakes(points):
    """FLORIS, for many points at once: the power of six yawed turbines, and of the weakest."""
    from floris import FlorisModel

    direction, speed, turbulence = even(points[:, :3], (258, 282), (7, 13), (0.04, 0.12)).T
    farm = FlorisModel("defaults")
    farm.set(layout_x=[0, 0, 700, 700, 1400, 1400], layout_y=[0, 450, 30, 480, 0, 450])
    farm.set(wind_directions=direction, wind_speeds=speed, turbulence_intensities=turbulence)
    farm.set(yaw_angles=even(points[:, 3:], *[(-20, 20)] * 6))
    farm.run()
    megawatts = farm.get_turbine_powers() / 1e6
    return np.stack([megawatts.sum(axis=1), megawatts.min(axis=1)], axis=1)


@functools.cache
def _pathway():
    import roadrunner

    path = importlib.resources.files("roadrunner") / "tests/feedback.xml"
    model = roadrunner.RoadRunner(str(path))
    return model, model.model.getGlobalParameterValues().copy()


def pathway(u):
    """libRoadRunner's pathway with feedback: the late swing of its product, across a Hopf point."""
    model, usual = _pathway()
    model.resetAll()
    model.model.setGlobalParameterValues(usual * within_factor(u, 1.4))
    return (np.ptp(model.simulate(0, 30, 151, ["S4"])[100:]),)


@functools.cache
def _board():
    import skfem

    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 13)] * 2)
    return skfem.Basis(mesh, skfem.ElementQuad1())


def circuit_board(u):
    """scikit-fem: the hottest point of a cooled board, with 4 chips and 16 patches of copper."""
    import skfem
    from skfem.helpers import dot, grad

    basis = _board()
    x, y = basis.global_coordinates().value
    copper = within_factor(u[:16], 3)[4 * (4 * x).astype(int) + (4 * y).astype(int)]
    chips = (0.25, 0.3), (0.7, 0.25), (0.35, 0.75), (0.75, 0.7)
    heat = sum(
        power * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.01)
        for power, (a, b) in zip(within_factor(u[16:20], 1.6), chips, strict=True)
    )
    cooling = 10 * within_factor(u[20], 1.5)
    form = skfem.BilinearForm(lambda t, v, _: copper * dot(grad(t), grad(v)) + cooling * t * v)
    load = skfem.LinearForm(lambda v, _: 1e3 * heat * v)
    return (skfem.solve(form.assemble(basis), load.assemble(basis)).max(),)


def planets(u):
    """REBOUND: the largest eccentricity of a small planet near a giant's 2:1 resonance."""
    import rebound

    ranges = (5e-4, 2e-3), (1.5, 1.8), (0, 0.08), (0, 0.05), (0, 0.2), (0, np.pi), (0, 1)
    mass, distance, outer, inner, tilt, apse, phase = even(u, *ranges)
    system = rebound.Simulation()
    system.add(m=1)
    system.add(m=1e-6, a=1, e=inner, inc=tilt)
    system.add(m=mass, a=distance, e=outer, pomega=apse, l=phase)
    system.integrator, system.dt = "whfast", 0.25
    found = []
    for time in np.linspace(5, 150, 30):
        system.integrate(time)
        found.append(system.particles[1].e)
    return (max(found),)
