"""§5.1: the checkerboard under a velocity of the paper's size, at angles from 0° to 90°."""

import math

import show
from sweep import Case, Sweep, flags, paper_options

SPEED = math.hypot(2 / 3, 1)

args = flags(__doc__, angles=(float, "in degrees"))
n = args.n or (1000 if args.full else 48)
angles = args.angles or ([0.0, 22.5, 45.0, 67.5, 90.0] if args.whole else [0.0, 45.0, 90.0])
options = paper_options(args, subdomains=64 if args.whole else 16)

sweep, results = Sweep("wind_angle", args), []
for angle in map(math.radians, angles):
    velocity = round(SPEED * math.cos(angle), 12), round(SPEED * math.sin(angle), 12)
    data = {"n": n, "a_min": 1 / (100 * n), "velocity": velocity}
    results.append(sweep.run(Case("checkerboard", data, options, 1e-6)))

show.table(
    f"Checkerboard {n}², Pe = 100, {options.subdomains} subdomains. The paper finds that the angle "
    "barely matters; at 56°, on 1000² in 64 subdomains, it has 12 / 0.028%.",
    ["Angle", "Iterations / coarse dimension", "Eigensolver"],
    [
        [f"{angle:g}°", show.entry(result, "{iterations} / {percent:.3f}%")]
        + [show.eigensolver(result)]
        for angle, result in zip(angles, results, strict=True)
    ],
)
with show.panels(args.output / "wind_angle.png", 2) as axes:
    for ax, name in zip(axes, ("iterations", "coarse_dimension"), strict=True):
        ax.plot(angles, [show.value(result, name) for result in results], "o-")
        ax.set(xlabel="angle of the velocity (°)", ylabel=name.replace("_", " "), ylim=(0, None))
