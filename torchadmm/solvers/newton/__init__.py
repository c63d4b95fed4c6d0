"""The parts of the step under the Hessian metric.

Take Pᵢ = Hᵢ, and replace fᵢ by its quadratic model at z. The x-step then has the closed form
Pᵢ(xᵢ − z) = −(∇fᵢ + yᵢ)/2, and at relaxation 2 the message is −∇fᵢ: the dual cancels, and the step is a proximal
Newton step. Only ΣHᵢ matters, and any positive definite model of it leaves the fixed point where it is.
"""
