// Forward differences in one to three dimensions, and the two fused halves of a primal-dual TV iteration.
// An image has n elements, and its last two axes are `rows` and `columns` long. Differences are `dims` planes.

template <class F> TB_INLINE void over_image(int dims, Index rows, Index columns, Index n, F body) {
    if (dims == 1) for_each_pixel<1>(rows, columns, n, body);
    else if (dims == 2) for_each_pixel<2>(rows, columns, n, body);
    else for_each_pixel<3>(rows, columns, n, body);
}

template <class T, int D> TB_INLINE T difference(In<T> x, const Pixel<D>& p, int axis) {
    return x[p.i + p.after[axis]] - x[p.i];
}

template <class T, int D> TB_INLINE T minus_divergence(In<T> y, const Pixel<D>& p, Index n) {
    T sum = 0;
    for (int axis = 0; axis < D; ++axis) {
        Index i = axis * n + p.i;
        sum += T(p.before[axis] != 0) * y[i - p.before[axis]] - T(p.after[axis] != 0) * y[i];
    }
    return sum;
}

template <class T>
TB_KERNEL gradient(Out<T> out, In<T> x, int dims, Index rows, Index columns, Index n) {
    over_image(dims, rows, columns, n, [=](auto p) {
        for (int axis = 0; axis < p.dims; ++axis) out[axis * n + p.i] = difference<T>(x, p, axis);
    });
}

template <class T>
TB_KERNEL gradient_adjoint(Out<T> out, In<T> y, int dims, Index rows, Index columns, Index n) {
    over_image(dims, rows, columns, n, [=](auto p) { out[p.i] = minus_divergence<T>(y, p, n); });
}

// From the relaxed point r = x + (relaxation - 1)(ahead - x), with D the gradient:
//     x = clamp(r - tau (D'y + pull r + force_sign force)),  ahead = 2 x - r.
template <class T>
TB_KERNEL tv_primal_step(Out<T> x, Out<T> ahead, In<T> y, In<T> force, T force_sign, T pull, T tau, T low, T high,
                         T relaxation, int dims, Index rows, Index columns, Index n) {
    over_image(dims, rows, columns, n, [=](auto p) {
        T relaxed = x[p.i] + (relaxation - 1) * (ahead[p.i] - x[p.i]);
        T slope = minus_divergence<T>(y, p, n) + (pull * relaxed + force_sign * force[p.i]);
        T next = clamp(relaxed - tau * slope, low, high);
        x[p.i] = next;
        ahead[p.i] = next + (next - relaxed);
    });
}

template <class T, bool isotropic, int D>
TB_INLINE void dual_pixel(Out<T> y, In<T> x, T sigma, T radius, T relaxation, const Pixel<D>& p, Index n) {
    T old[D], moved[D], squared = 0;
    for (int axis = 0; axis < D; ++axis) {
        old[axis] = y[axis * n + p.i];
        moved[axis] = old[axis] + sigma * difference<T>(x, p, axis);
        squared += moved[axis] * moved[axis];
    }
    T factor = into_ball(squared, radius);
    for (int axis = 0; axis < D; ++axis) {
        T next = isotropic ? factor * moved[axis] : clamp(moved[axis], -radius, radius);
        y[axis * n + p.i] = old[axis] + relaxation * (next - old[axis]);
    }
}

// y moves by `relaxation` towards the projection of y + sigma D x.
template <class T>
TB_KERNEL tv_dual_step(Out<T> y, In<T> x, T sigma, T radius, T relaxation, int isotropic, int dims, Index rows,
                       Index columns, Index n) {
    if (isotropic)
        over_image(dims, rows, columns, n, [=](auto p) { dual_pixel<T, true>(y, x, sigma, radius, relaxation, p, n); });
    else
        over_image(dims, rows, columns, n, [=](auto p) { dual_pixel<T, false>(y, x, sigma, radius, relaxation, p, n); });
}
