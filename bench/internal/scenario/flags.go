package scenario

import (
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/pflag"
)

// CountFlag defines a number that cannot be less than least.
func CountFlag(flags *pflag.FlagSet, p *int, name string, value, least int, usage string) {
	*p = value
	flags.Var(atLeast[int]{p, least, strconv.Atoi}, name, usage)
}

// durationFlag defines how long a scenario measures.
func durationFlag(flags *pflag.FlagSet, p *time.Duration) {
	*p = 10 * time.Second
	flags.Var(atLeast[time.Duration]{p, 100 * time.Millisecond, time.ParseDuration}, "duration", "the `time` to measure for")
}

type atLeast[T ~int | ~int64] struct {
	value *T
	least T
	parse func(string) (T, error)
}

func (a atLeast[T]) String() string { return fmt.Sprint(*a.value) }
func (a atLeast[T]) Type() string   { return "number" }

func (a atLeast[T]) Set(text string) (err error) {
	*a.value, err = a.parse(text)
	if err == nil && *a.value < a.least {
		err = fmt.Errorf("the least is %v", a.least)
	}
	return err
}
