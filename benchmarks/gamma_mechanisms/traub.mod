COMMENT
Sodium and delayed-rectifier currents: Eqs. 5 to 15 of Zeitler, Fries & Gielen (2008).
The table holds each gate's steady state and its relaxation over one step.
ENDCOMMENT

NEURON {
    SUFFIX traub
    NONSPECIFIC_CURRENT i
    THREADSAFE
}

PARAMETER {
    gna = 361.2e-4 (S/cm2)
    gk = 70e-4 (S/cm2)
    vt = -58 (mV)
    vs = -10 (mV)
}

ASSIGNED { v (mV) i (mA/cm2) dt (ms) minf hinf ninf mstep hstep nstep }

STATE { m h n }

BREAKPOINT {
    SOLVE gates
    i = gna*m*m*m*h*(v - 50) + gk*n*n*n*n*(v + 90)
}

INITIAL {
    rates(v)
    m = minf
    h = hinf
    n = ninf
}

PROCEDURE gates() {
    rates(v)
    m = m + mstep*(minf - m)
    h = h + hstep*(hinf - h)
    n = n + nstep*(ninf - n)
}

PROCEDURE rates(v (mV)) {
    LOCAL a, b
    TABLE minf, hinf, ninf, mstep, hstep, nstep DEPEND dt FROM -100 TO 60 WITH 1600
    a = 0.32*vtrap(-(v - vt - 13), 4)
    b = 0.28*vtrap(v - vt - 40, 5)
    minf = a/(a + b)
    mstep = 1 - exp(-dt*(a + b))
    a = 0.128*exp(-(v - vt - vs - 17)/18)
    b = 4/(1 + exp(-(v - vt - vs - 40)/5))
    hinf = a/(a + b)
    hstep = 1 - exp(-dt*(a + b))
    a = 0.032*vtrap(-(v - vt - 15), 5)
    b = 0.5*exp(-(v - vt - 10)/40)
    ninf = a/(a + b)
    nstep = 1 - exp(-dt*(a + b))
}

FUNCTION vtrap(x, width) {
    if (fabs(x/width) < 1e-6) {
        vtrap = width
    } else {
        vtrap = x/(exp(x/width) - 1)
    }
}
