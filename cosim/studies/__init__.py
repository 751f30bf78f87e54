"""Studies: questions that take more than one run of the simulator.

Each part imports only from the parts listed before it:

    pool              parallel work
    searches          general search algorithms
    year_model        the interface of a model of the year, and the full year as one
    scheduling        the optimal dispatch of storage
    reduction         typical days and Markov states
    uncertainty       expected values over uncertain inputs
    commitment        unit commitment
    models            builds any model of the year by its name
    sizing            `cosim size`
    validation        `cosim validate`
    draws             a scenario under many seeds
    comparison        `cosim compare`
    schedule          `cosim schedule`
    hosting           `cosim hosting`
    resilience        `cosim resilience`
    scenario_tests    `cosim test`
"""
