"""A ceramic heater is pressed against a steel fin, which radiates its heat into space."""

import cdmsgfem as cd

LENGTH, THICKNESS, STEEL, EMISSION = 0.1, 0.02, 45.0, 0.9 * 5.67e-8
part = cd.meshes.rectangle(80, 16, corners=((0, 0), (LENGTH, THICKNESS)))
heater, joint = lambda x: x[0] < 0.025, lambda x: abs(x[0] - 0.025) < 1e-6
element, surface = (
    lambda x: (abs(x[0] - 0.01) < 0.005) & (abs(x[1] - 0.01) < 0.005),
    lambda x: (x[0] > 0.02499) & (abs(x[1] - 0.01) > 0.00999),
)

solid = cd.ConvectionDiffusion(part, diffusion=STEEL, source={element: 2e7}, contact={joint: 2e3})
model = cd.ReactiveTransport(
    {"T": solid},
    diffusion=lambda c: {"T": {heater: 30 * 300 / c["T"]}},
    fluxes={surface: lambda c: {"T": EMISSION * c["T"] ** 4}},
)
T = cd.solve(model)["T"]
T.plot("radiator.png", cmap="inferno")

# A thin fin passes on Q = √(⅘ k t εσ (T⁵ at its foot − T⁵ at its tip)).
foot, tip = T.at([(0.02501, 0.0042), (LENGTH, 0.0042)])
found = T.outflow(joint, out_of=heater)
known = (0.8 * STEEL * THICKNESS * EMISSION * (foot**5 - tip**5)) ** 0.5
print(found, known)
