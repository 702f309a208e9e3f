COMMENT
All of one cell's conductances, lumped: the Ornstein-Uhlenbeck background, alpha synapses from
two Poisson populations, and alpha synapses from the interneurons. The Poisson spikes come by time
rescaling, which takes one random number for each spike and none for a step without. Cells whose
streams `trains` have the same numbers hear the same spikes.
ENDCOMMENT

NEURON {
    POINT_PROCESS Synapses
    NONSPECIFIC_CURRENT i
    RANGE share, gpref, gnonpref
    GLOBAL pref, nonpref, taue, taui
    RANDOM source, trains
}

PARAMETER {
    share = 1       : of the output cell's background
    gpref = 0 (nS)
    gnonpref = 0 (nS)
    pref = 0 (/ms)  : spikes of the whole population
    nonpref = 0 (/ms)
    taue = 2 (ms)
    taui = 5 (ms)
}

ASSIGNED {
    v (mV) i (nA) dt (ms)
    ge gi xe xi risee alphae risei alphai waitpref waitnonpref
    keepe keepi kicke kicki lefte lefti
}

INITIAL {
    keepe = exp(-dt/2.73)
    keepi = exp(-dt/10.49)
    kicke = sqrt(1 - keepe*keepe)
    kicki = sqrt(1 - keepi*keepi)
    lefte = exp(-dt/taue)
    lefti = exp(-dt/taui)
    xe = random_normal(source)
    xi = random_normal(source)
    waitpref = random_negexp(trains)
    waitnonpref = random_negexp(trains)
    risee = 0
    alphae = 0
    risei = 0
    alphai = 0
}

BREAKPOINT {
    SOLVE advance
    i = 0.001*(ge*v + gi*(v + 75))
}

PROCEDURE advance() {
    xe = keepe*xe + kicke*random_normal(source)
    xi = keepi*xi + kicki*random_normal(source)
    waitpref = waitpref - pref*dt
    while (waitpref < 0) {
        risee = risee + gpref
        waitpref = waitpref + random_negexp(trains)
    }
    waitnonpref = waitnonpref - nonpref*dt
    while (waitnonpref < 0) {
        risee = risee + gnonpref
        waitnonpref = waitnonpref + random_negexp(trains)
    }
    alphae = (alphae + risee*2.718281828*dt/taue)*lefte
    risee = risee*lefte
    alphai = (alphai + risei*2.718281828*dt/taui)*lefti
    risei = risei*lefti
    ge = alphae + share*positive(12.1 + 3*xe)
    gi = alphai + share*positive(57.3 + 6*xi)
}

FUNCTION positive(x) {
    positive = 0
    if (x > 0) { positive = x }
}

NET_RECEIVE(weight (nS)) {
    risei = risei + weight
}
