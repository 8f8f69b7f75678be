"""Model selection on one set of moments: priors, scores and searches.

Start at `method`, which is what the rest of the package calls. It draws on:

    evidence, g_priors    a model's score and its coefficients' shrinkage, under each prior
    models                the scores and posteriors of given models, solved one by one
    enumeration           the exact posterior over all models
    certain_terms         those that it need not try to leave out
    stepwise, sampler     a greedy search and a Markov chain, which both move `chain_states`
    swept                 the matrix algebra of those moves
    spike_slab            the Gibbs sampler of the paper's spike-and-slab model
    alternatives          the sets of near twins that split one effect's probability
    chains                how long the two samplers run, and whether they have converged
"""
