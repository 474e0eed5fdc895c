"""Laws from the textbooks."""

from kernelgen import Spec

FARADAY, AMPERE = "Dt*B = -curl(E)", "Dt*E = 299792458^2*curl(B)"
GAUSS = ["div(E)", "div(B)"]
FIELDS = "Ex Ey Ez Bx By Bz"
PLANE_MAXWELL = ["Dt*Ez = curl(Bx, By) - 0.3*Ez", "Dt*Bx = -Dy*Ez", "Dt*By = Dx*Ez"]

# name: (coordinates, components, equations, each branch's (order, multiplicity))
LAWS = {
    "string": ("x t", "u", ["Dt^2*u = 343.2^2*Dx^2*u"], [(1, 1), (1, 1)]),
    "string of irrational speed": ("x t", "u", ["Dt^2*u = 2*Dx^2*u"], [(2, 1)]),
    "sound in a pipe": ("x t", "p u", ["Dt*p + 1.42e5*Dx*u", "1.2*Dt*u + Dx*p"], [(2, 1)]),
    "sound in a plane": ("t x y", "p u v", ["Dt*p + div(u, v)", "Dt*(u, v) + grad(p)"], [(1, 1), (2, 1)]),
    "sound": ("x y z t", "p v1 v2 v3", ["Dt*p + 1.42e5*div(v)", "1.2*Dt*v + grad(p)"], [(1, 1), (2, 1)]),
    "irrotational sound": ("x y z t", "p v1 v2 v3", ["Dt*p + div(v)", "Dt*v + grad(p)", "curl(v)"], [(2, 1)]),
    "heat": ("x y z time", "T", ["Dtime*T = 1.1e-6*laplacian(T)"], [(2, 1)]),
    "advection": ("x t", "u", ["Dt*u = 4*Dx*u"], [(1, 1)]),
    "plume": ("x y t", "c", ["Dt*c + 0.7*Dx*c - 0.2*Dy*c = 0.05*laplacian(c)"], [(2, 1)]),
    "Maxwell": ("x y z t", FIELDS, [AMPERE, FARADAY, *GAUSS], [(2, 1)]),
    "Maxwell's curls": ("x y z t", FIELDS, [AMPERE, FARADAY], [(1, 1), (2, 1)]),
    "Maxwell in a conductor": ("x y z t", FIELDS, [f"{AMPERE} - 5.6e8*E", FARADAY, *GAUSS], [(2, 1)]),
    "a conductor's curls": ("x y z t", FIELDS, [f"{AMPERE} - 5.6e8*E", FARADAY], [(1, 1), (1, 1), (2, 1)]),
    "Maxwell in a plane": ("x y t", "Ez Bx By", [*PLANE_MAXWELL, "div(B)"], [(2, 1)]),
    "curls in a plane": ("x y t", "Ez Bx By", PLANE_MAXWELL, [(1, 1), (2, 1)]),
    "shallow water": (
        "x y t",
        "u v h",
        ["Dt*u - 1e-4*v + 9.81*Dx*h", "Dt*v + 1e-4*u + 9.81*Dy*h", "Dt*h + 4000*div(u, v)"],
        [(1, 1), (2, 1)],
    ),
    "beam": ("x t", "w", ["Dt^2*w + 2.5*Dx^4*w"], [(4, 1)]),
    "plate": ("x y t", "w", ["Dt^2*w + laplacian(laplacian(w))"], [(4, 1)]),
    "orthotropic plate": ("x y", "w", ["3*Dx^4*w + 2*Dx^2*Dy^2*w + Dy^4*w"], [(4, 1)]),
    "Oseen": ("x y", "u v p", ["2*Dx*(u, v) + grad(p) = laplacian(u, v)", "div(u, v)"], [(2, 1)]),
    "unsteady Stokes": ("x y z t", "v1 v2 v3 p", ["Dt*v + grad(p) = 1e-6*laplacian(v)", "div(v)"], [(2, 1), (2, 1)]),
    "elastic waves": ("x y z t", "u1 u2 u3", ["Dt^2*u = 1.3*laplacian(u) + 2.1*grad(div(u))"], [(2, 1), (2, 1)]),
    "Klein-Gordon": ("x y t", "u", ["Dt^2*u = laplacian(u) - pi*u"], [(2, 1)]),
    "telegraph": ("x t", "V I", ["Dx*V + 2.5e-7*Dt*I + 0.1*I", "Dx*I + 1e-10*Dt*V + 1e-6*V"], [(2, 1)]),
    "Korteweg-de Vries": ("x t", "u", ["Dt*u + sqrt(2)*Dx*u + Dx^3*u"], [(3, 1)]),
    "Rossby": ("x y t", "psi", ["Dt*(laplacian(psi) - psi) + 2*Dx*psi"], [(3, 1)]),
    "Schrödinger": ("x y t", "a b", ["Dt*a + laplacian(b)/2", "Dt*b - laplacian(a)/2"], [(4, 1)]),
    "damped oscillator": ("t", "u", ["Dt^2*u + 0.4*Dt*u + 9*u"], [(2, 1)]),
    "critical damping": ("t", "u v", ["Dt*u = v", "Dt*v = -2*v - u"], [(1, 2)]),
    "resonance": ("t", "u f", ["Dt^2*u + u = f", "Dt^2*f + f"], [(2, 2)]),
    "coupled springs": ("t", "a b", ["Dt^2*a = b - 2*a", "Dt^2*b = a - 2*b"], [(2, 1), (2, 1)]),
    "chain of heat": ("x t", "a b c", ["Dt*a = Dx^2*a + b", "Dt*b = Dx^2*b + c", "Dt*c = Dx^2*c"], [(2, 3)]),
    "harmonic at each time": ("x y t", "u", ["laplacian(u)"], [(2, 1)]),
    "Laplace in four dimensions": ("x y z t", "u", ["Dt^2*u + laplacian(u)"], [(2, 1)]),
}
# These have a potential too.
DRIVEN = {
    "heated rod": ("x t", "u q", ["Dt*u = 0.1*Dx^2*u + q"], [(2, 1)]),
    "heated rod and its flux": ("x t", "u q F", ["Dt*u = Dx^2*u + q", "F = -Dx*u"], [(2, 1)]),
    "driven string": ("x t", "u q", ["Dt^2*u = Dx^2*u + q"], [(1, 1), (1, 1)]),
    "driven oscillator": ("t", "u f", ["Dt^2*u + 4*u = f"], [(2, 1)]),
    "forced Stokes": (
        "x y t",
        "u v p f g",
        ["Dt*(u, v) + grad(p) = laplacian(u, v) + (f, g)", "div(u, v)"],
        [(2, 1), (2, 1)],
    ),
    "currents": ("x y z t", f"{FIELDS} Jx Jy Jz q", [f"{AMPERE} - J", FARADAY, "div(E) = q", "div(B)"], [(2, 1)]),
    "continuity": ("x y z t", "rho j1 j2 j3", ["Dt*rho + div(j)"], []),
}


def law(coordinates, components, equations, *_):
    return Spec(coordinates.split(), components.split(), constraints=equations)
