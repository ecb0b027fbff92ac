"""The diffeomorphic solver of Mang, Gholami, Davatzikos and Biros (2019), "CLAIRE".

Numbers in brackets are that paper's equations. In its order, the modules are:

    §2.1    distances, regularisers     the objective (2a); `strain` and `landmarks` add our terms
    §2.2    transport                   the state (2b), adjoint (4) and incremental (8, 9) equations
            problem                     the reduced gradient (5) and the Hessian product (7)
    §2.3.1  characteristics             the semi-Lagrangian scheme
    §2.3.2  newton, stopping, tao       the outer iteration (10), Algorithm 2.1
            krylov                      the inner iteration on (6), Algorithm 2.2
    §2.3.3  preconditioners             spectral, and on two levels
            coarse_hessians             what stands for the Hessian on the coarse level, as (11)
    §3.5    memory                      what a solve holds
    §3.6    schedule, images            the problems of a continuation in β, scale and grid
            continuation, acceptance    solving them in turn, and which of them to keep
            history                     their records, and the state for a restart
            teams                       the few ranks that solve a coarse level
    §4.2    synthetic, checks           the synthetic problem, and a test of the derivatives

The paper's reference image is `fixed` here, and its template `moving`.
"""
